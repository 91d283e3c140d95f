from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("positions", "0006_later_reports"),
    ]

    operations = [
        migrations.AddField(
            model_name="fill",
            name="capture_id",
            field=models.CharField(
                blank=True, db_default="", help_text="Which id a trade capture report gave.", max_length=10
            ),
        ),
        migrations.AddField(
            model_name="fill",
            name="is_repeat",
            field=models.BooleanField(
                db_default=False,
                help_text="It reports the fill in `corrects` under another id, and never counts.",
            ),
        ),
        migrations.AddField(
            model_name="fill",
            name="transact_time",
            field=models.DateTimeField(blank=True, null=True),
        ),
        migrations.AddField(
            model_name="fill",
            name="venue_order_id",
            field=models.CharField(blank=True, db_default="", max_length=100),
        ),
        migrations.AddIndex(
            model_name="fill",
            index=models.Index(
                condition=models.Q(("venue_order_id", ""), _negated=True),
                fields=["venue_order_id", "capture_id"],
                name="fill_by_venue_order",
            ),
        ),
    ]
