FROM python:3.11-slim AS build
COPY . /source
# The second list only constrains: it pins what the extra `feeds` brings.
RUN python -m venv /opt/reflector \
    && /opt/reflector/bin/pip install --no-cache-dir "/source[feeds]" \
        --constraint /source/requirements.txt --constraint /source/requirements-dev.txt

FROM python:3.11-slim
COPY --from=build /opt/reflector /opt/reflector
RUN useradd --system --uid 10001 reflector && install -d -o reflector -m 700 /var/lib/reflector
USER reflector
ENV PATH=/opt/reflector/bin:$PATH REFLECTOR_HOME=/var/lib/reflector
WORKDIR /var/lib/reflector
VOLUME /var/lib/reflector
EXPOSE 8000
CMD ["reflector", "up", "--host", "0.0.0.0"]
