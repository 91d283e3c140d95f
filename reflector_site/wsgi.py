import os

from django.core.wsgi import get_wsgi_application
from django.urls import get_resolver

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "reflector_site.settings")

application = get_wsgi_application()

# Import the views now, so that the first order does not wait for them.
_ = get_resolver().url_patterns
