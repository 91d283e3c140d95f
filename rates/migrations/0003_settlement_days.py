from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("rates", "0002_confidence"),
    ]

    operations = [
        migrations.AddField(
            model_name="currency",
            name="settlement_days",
            field=models.PositiveSmallIntegerField(
                blank=True,
                help_text="Days from a trade to spot. Blank for the market's convention.",
                null=True,
            ),
        ),
    ]
