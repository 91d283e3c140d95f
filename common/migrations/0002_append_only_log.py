from django.db import migrations

FORWARD = """
CREATE FUNCTION common_event_guard() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'UPDATE' THEN
        IF OLD.applied_at IS NULL
            AND (NEW.seq, NEW.at, NEW.actor, NEW.kind, NEW.pool, NEW.summary, NEW.reason, NEW.data)
              = (OLD.seq, OLD.at, OLD.actor, OLD.kind, OLD.pool, OLD.summary, OLD.reason, OLD.data)
        THEN
            RETURN NEW;
        END IF;
    END IF;
    RAISE EXCEPTION 'the event log is append-only' USING ERRCODE = 'integrity_constraint_violation';
END $$;

CREATE TRIGGER append_only BEFORE UPDATE OR DELETE ON common_event
    FOR EACH ROW EXECUTE FUNCTION common_event_guard();
CREATE TRIGGER never_emptied BEFORE TRUNCATE ON common_event
    FOR EACH STATEMENT EXECUTE FUNCTION common_event_guard();
"""


class Migration(migrations.Migration):
    dependencies = [("common", "0001_initial")]

    operations = [migrations.RunSQL([FORWARD], ["DROP FUNCTION common_event_guard() CASCADE"])]
