from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True
    operations = (
        migrations.CreateModel(
            name="PartnerKey",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("scheme", models.CharField(max_length=32)),
                ("key_id", models.CharField(db_index=True, max_length=256)),
                ("public_key", models.TextField()),
                ("not_after", models.DateTimeField(blank=True, null=True)),
            ],
        ),
    )
