from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("rates", "0003_settlement_days"),
    ]

    operations = [
        migrations.AddField(
            model_name="currency",
            name="first_rate",
            field=models.DecimalField(decimal_places=18, editable=False, max_digits=25, null=True),
        ),
        migrations.RunSQL(
            "UPDATE rates_currency SET first_rate = rate WHERE source <> 'built in'", migrations.RunSQL.noop
        ),
    ]
