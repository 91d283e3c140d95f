from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("fix", "0001_initial")]

    # The columns keep their names.
    operations = [
        migrations.AlterField("inlinesession", "visit", models.BigIntegerField(db_column="visit")),
        migrations.AlterField(
            "inlinesession", "handover", models.BinaryField(db_column="handover", null=True)
        ),
        migrations.RenameField("inlinesession", "visit", "logon_id"),
        migrations.RenameField("inlinesession", "handover", "live_orders"),
    ]
