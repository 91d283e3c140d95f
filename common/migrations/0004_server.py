from django.db import migrations

# For common.failover, which must read it before Django has the connection.
FORWARD = "CREATE TABLE common_server AS SELECT pg_postmaster_start_time() AS started_at"


class Migration(migrations.Migration):
    dependencies = [("common", "0003_event_numbers")]

    operations = [migrations.RunSQL([FORWARD], ["DROP TABLE common_server"])]
