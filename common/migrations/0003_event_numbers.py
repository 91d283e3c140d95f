from django.db import migrations, models

# A writer first takes a lock that is named after the last number given out, and keeps it until its
# transaction ends. So a reader can tell from which number on events may still be committed.
FORWARD = """
CREATE SEQUENCE common_event_number MINVALUE 0;
SELECT setval('common_event_number', coalesce(max(seq), 0)) FROM common_event;

CREATE FUNCTION common_event_numbers(wanted integer) RETURNS bigint[] LANGUAGE plpgsql AS $$
DECLARE
    numbers bigint[] := '{}';
BEGIN
    IF current_setting('reflector.numbering', true) IS DISTINCT FROM 'on' THEN
        PERFORM pg_advisory_xact_lock_shared((1::bigint << 62) + last_value),
                set_config('reflector.numbering', 'on', true)
        FROM common_event_number;
    END IF;
    FOR place IN 1..wanted LOOP
        numbers[place] := nextval('common_event_number');
    END LOOP;
    RETURN numbers;
END $$;
"""


class Migration(migrations.Migration):
    dependencies = [("common", "0002_append_only_log")]

    operations = [
        migrations.RunSQL(
            [FORWARD], ["DROP FUNCTION common_event_numbers; DROP SEQUENCE common_event_number"]
        ),
        migrations.AddField(model_name="event", name="revision", field=models.BigIntegerField(null=True)),
    ]
