const manual = document.getElementById("manual");
// The validator is a service on another host.
SwaggerUIBundle({ domNode: manual, url: manual.dataset.schema, validatorUrl: null, deepLinking: true });
