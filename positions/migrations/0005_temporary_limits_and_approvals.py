import django.contrib.postgres.fields
import django.utils.timezone
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("positions", "0004_daily_figures"),
    ]

    operations = [
        migrations.CreateModel(
            name="Approval",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "kind",
                    models.CharField(
                        choices=[
                            ("pools", "Pools"),
                            ("deletion", "Deletion"),
                            ("adjustment", "Adjustment"),
                            ("fills", "Fills"),
                            ("rates", "Rates"),
                        ],
                        max_length=10,
                    ),
                ),
                ("terms", models.JSONField()),
                (
                    "lines",
                    django.contrib.postgres.fields.ArrayField(base_field=models.TextField(), size=None),
                ),
                (
                    "pool",
                    models.CharField(
                        blank=True, help_text="Its customer may see the request.", max_length=100
                    ),
                ),
                ("digest", models.CharField(max_length=64)),
                ("asked_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("asked_by", models.TextField()),
                (
                    "askers_names",
                    django.contrib.postgres.fields.ArrayField(base_field=models.TextField(), size=None),
                ),
                (
                    "scope",
                    models.CharField(
                        blank=True, help_text="The pool that the asker is bound to.", max_length=100
                    ),
                ),
                ("reason", models.TextField(blank=True)),
                (
                    "status",
                    models.CharField(
                        choices=[
                            ("pending", "Pending"),
                            ("approved", "Approved"),
                            ("rejected", "Rejected"),
                            ("lapsed", "Lapsed"),
                        ],
                        default="pending",
                        max_length=10,
                    ),
                ),
                ("decided_at", models.DateTimeField(null=True)),
                ("decided_by", models.TextField(blank=True)),
                ("remark", models.TextField(blank=True)),
            ],
            options={
                "permissions": [
                    ("approve_change", "Can approve or reject what another person has asked for")
                ],
                "default_permissions": (),
            },
        ),
        migrations.AddField(
            model_name="pool",
            name="four_eyes",
            field=models.BooleanField(
                db_default=False,
                default=False,
                help_text="Only at a root: whatever loosens its tree waits for a second person.",
            ),
        ),
        migrations.AddField(
            model_name="pool",
            name="temporary",
            field=models.JSONField(editable=False, null=True),
        ),
        migrations.AddIndex(
            model_name="pool",
            index=models.Index(
                condition=models.Q(("temporary__isnull", False)), fields=["id"], name="pool_with_temporary"
            ),
        ),
        migrations.AddConstraint(
            model_name="approval",
            constraint=models.UniqueConstraint(
                condition=models.Q(("status", "pending")), fields=("digest",), name="asked_once"
            ),
        ),
    ]
