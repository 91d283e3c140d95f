from django.db import migrations, models

OPENING_RATES = """
    UPDATE positions_businessdate SET opening_rates = coalesce(
        (SELECT rates FROM rates_ratesnapshot WHERE taken_at <= rolled_at ORDER BY version DESC LIMIT 1), '{}')
"""

# So that none of them is a gain or a loss at the moment of the upgrade.
VALUE_ADJUSTMENTS = """
    UPDATE positions_fill SET usd_value = buy_amt * bought.rate - sell_amt * sold.rate
    FROM rates_currency bought, rates_currency sold
    WHERE (buy_amt = 0 OR sell_amt = 0) AND bought.code = buy_ccy AND sold.code = sell_ccy
"""


class Migration(migrations.Migration):
    dependencies = [
        ("positions", "0003_postings_and_limits"),
        ("rates", "0004_first_rate"),
    ]

    operations = [
        migrations.AddField(
            model_name="businessdate",
            name="opening_rates",
            field=models.JSONField(db_default={}, default=dict),
        ),
        migrations.AddField(
            model_name="fill",
            name="usd_value",
            field=models.DecimalField(
                blank=True,
                decimal_places=8,
                help_text="Of an adjustment, when it was booked.",
                max_digits=30,
                null=True,
                verbose_name="USD value",
            ),
        ),
        migrations.RunSQL([OPENING_RATES, VALUE_ADJUSTMENTS], migrations.RunSQL.noop),
    ]
