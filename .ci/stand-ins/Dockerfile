# For .ci/try-containers: as much of the official images' behaviour as the compose files rely on.
FROM servers AS postgres
ENV PATH=/usr/lib/postgresql/15/bin:/usr/bin PGDATA=/var/lib/postgresql/data
RUN install -d -o postgres -m 700 $PGDATA
COPY postgres.sh /
USER postgres
CMD ["sh", "/postgres.sh"]

FROM servers AS redis
RUN install -d -o redis /data
USER redis
WORKDIR /data
