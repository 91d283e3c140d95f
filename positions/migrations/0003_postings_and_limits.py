import datetime

import django.contrib.postgres.fields
import django.db.models.expressions
import django.db.models.functions.comparison
from django.db import migrations, models

LIMITS_AS_JSON = """
    UPDATE positions_pool SET resync_asked_at = CASE WHEN resync_required THEN now() END, limits = jsonb_strip_nulls(
        jsonb_build_object(
            'downside', trim_scale(downside)::text,
            'upside', trim_scale(upside)::text,
            'exposure', trim_scale(exposure)::text,
            'displacement', trim_scale(displacement)::text,
            'pending', trim_scale(pending)::text,
            'single_order', trim_scale(single_order)::text,
            'daily_settlement', trim_scale(daily_settlement)::text,
            'live_orders', live_orders,
            'order_rate', CASE WHEN order_rate_count IS NOT NULL
                THEN jsonb_build_object('count', order_rate_count, 'seconds', order_rate_seconds) END))
"""

# Each tree's chain of postings starts at the last event. A rebuild takes in those that were not applied.
AWAIT_REBUILD = """
    INSERT INTO positions_storedposting (tree, seq, after, events, content)
    SELECT id, last, coalesce((SELECT fills_seq FROM positions_tree t WHERE t.id = tree.id), 0),
           ARRAY(SELECT seq FROM common_event WHERE applied_at IS NULL AND kind IN ('fills.changed', 'roll')),
           '{"needs_rebuild":true}'
    FROM (SELECT id FROM positions_tree UNION SELECT id FROM positions_pool WHERE parent_id IS NULL) AS tree,
         (SELECT max(seq) AS last FROM common_event) AS log
    WHERE last IS NOT NULL
"""


class Migration(migrations.Migration):
    dependencies = [
        ("common", "0003_event_numbers"),
        ("positions", "0002_fill_unbooked"),
    ]

    operations = [
        migrations.CreateModel(
            name="Import",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("seq", models.BigIntegerField(help_text="Its event.", null=True)),
            ],
        ),
        migrations.CreateModel(
            name="RecordedStop",
            fields=[
                ("id", models.CharField(max_length=32, primary_key=True, serialize=False)),
                ("in_runtime", models.BooleanField(db_index=True, default=True)),
            ],
        ),
        migrations.CreateModel(
            name="StoredPosting",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("tree", models.BigIntegerField()),
                ("seq", models.BigIntegerField()),
                ("after", models.BigIntegerField()),
                (
                    "events",
                    django.contrib.postgres.fields.ArrayField(
                        base_field=models.BigIntegerField(), help_text="Those that it applies.", size=None
                    ),
                ),
                ("content", models.TextField()),
            ],
        ),
        migrations.AddField(
            model_name="fill",
            name="freed_on",
            field=models.DateField(
                blank=True,
                help_text="The business date on which it freed a live order, if after its trade date.",
                null=True,
            ),
        ),
        migrations.AddField(
            model_name="order",
            name="sender",
            field=models.TextField(blank=True, db_default=""),
        ),
        migrations.AddField(
            model_name="order",
            name="unbooked_since",
            field=models.DateTimeField(null=True),
        ),
        migrations.AddField(
            model_name="pool",
            name="limits",
            field=models.JSONField(default=dict, editable=False),
        ),
        migrations.AddField(
            model_name="pool",
            name="mode_set_by",
            field=models.JSONField(default=dict, editable=False),
        ),
        migrations.AddField(
            model_name="pool",
            name="resync_asked_at",
            field=models.DateTimeField(editable=False, null=True),
        ),
        migrations.AddField(
            model_name="pool",
            name="resynced_by",
            field=django.contrib.postgres.fields.ArrayField(
                base_field=models.TextField(), default=list, editable=False, size=None
            ),
        ),
        migrations.AddIndex(
            model_name="order",
            index=models.Index(
                condition=models.Q(("unbooked_since__isnull", False)),
                fields=["unbooked_since"],
                name="order_awaits_fills",
            ),
        ),
        migrations.AddConstraint(
            model_name="storedposting",
            constraint=models.UniqueConstraint(fields=("tree", "seq"), name="posting_once"),
        ),
        # Postgres cannot change how a column is generated.
        migrations.RemoveIndex(model_name="fill", name="fill_by_expiry"),
        migrations.RemoveField(model_name="fill", name="expires_on"),
        migrations.AddField(
            model_name="fill",
            name="expires_on",
            field=models.GeneratedField(
                db_persist=True,
                expression=models.Case(
                    models.When(
                        expires_at_settlement=True,
                        then=django.db.models.functions.comparison.Greatest(
                            models.F("settle_date"),
                            django.db.models.functions.comparison.Cast(
                                django.db.models.expressions.CombinedExpression(
                                    django.db.models.functions.comparison.Greatest("trade_date", "freed_on"),
                                    "+",
                                    models.Value(datetime.timedelta(days=1)),
                                ),
                                models.DateField(),
                            ),
                        ),
                    )
                ),
                output_field=models.DateField(null=True),
            ),
        ),
        migrations.AddIndex(
            model_name="fill", index=models.Index(fields=["expires_on"], name="fill_by_expiry")
        ),
        migrations.RunSQL(["SET CONSTRAINTS ALL IMMEDIATE", LIMITS_AS_JSON, AWAIT_REBUILD]),
        migrations.RemoveConstraint(
            model_name="pool",
            name="pool_limits_not_negative",
        ),
        migrations.RemoveConstraint(
            model_name="pool",
            name="pool_order_rate_whole",
        ),
        migrations.RemoveField(
            model_name="pool",
            name="daily_settlement",
        ),
        migrations.RemoveField(
            model_name="pool",
            name="displacement",
        ),
        migrations.RemoveField(
            model_name="pool",
            name="downside",
        ),
        migrations.RemoveField(
            model_name="pool",
            name="exposure",
        ),
        migrations.RemoveField(
            model_name="pool",
            name="live_orders",
        ),
        migrations.RemoveField(
            model_name="pool",
            name="order_rate_count",
        ),
        migrations.RemoveField(
            model_name="pool",
            name="order_rate_seconds",
        ),
        migrations.RemoveField(
            model_name="pool",
            name="pending",
        ),
        migrations.RemoveField(
            model_name="pool",
            name="single_order",
        ),
        migrations.RemoveField(
            model_name="pool",
            name="upside",
        ),
    ]
