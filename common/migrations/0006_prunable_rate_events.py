from django.db import migrations

GUARD = """
CREATE OR REPLACE FUNCTION common_event_guard() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'UPDATE' THEN
        IF OLD.applied_at IS NULL
            AND (NEW.seq, NEW.at, NEW.actor, NEW.kind, NEW.pool, NEW.summary, NEW.reason, NEW.data)
              = (OLD.seq, OLD.at, OLD.actor, OLD.kind, OLD.pool, OLD.summary, OLD.reason, OLD.data)
        THEN
            RETURN NEW;
        END IF;
    ELSIF TG_OP = 'DELETE' THEN
        IF OLD.kind IN ('rates.applied', 'rates.confirmed', 'prices.pushed')
            AND (OLD.actor IN ('price worker', 'simulated market') OR starts_with(OLD.actor, 'key:'))
            AND NOT starts_with(OLD.summary, 'Forced')
            AND OLD.applied_at IS NOT NULL AND OLD.at < now() - interval '1 day'
        THEN
            RETURN OLD;
        END IF;
    END IF;
    RAISE EXCEPTION 'the event log is append-only' USING ERRCODE = 'integrity_constraint_violation';
END $$;
"""


class Migration(migrations.Migration):
    dependencies = [("common", "0005_parts_falls_and_key_makers")]

    operations = [migrations.RunSQL([GUARD])]
