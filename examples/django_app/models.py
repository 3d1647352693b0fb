"""Keys in a table. To use them, put this into the settings:

SIGGUARD = {"key_store": "examples.django_app.models.DatabaseKeys"}
"""

from functools import lru_cache

from django.db import close_old_connections, connection, models

from sigguard import Key


class PartnerKey(models.Model):
    scheme = models.CharField(max_length=32)
    key_id = models.CharField(max_length=256, db_index=True)
    public_key = models.TextField()
    not_after = models.DateTimeField(null=True, blank=True)


class DatabaseKeys:
    def get(self, scheme, key_id):
        # Under ASGI this runs on a thread whose connections Django does not look after.
        if not connection.in_atomic_block:
            close_old_connections()
        rows = PartnerKey.objects.filter(scheme=scheme)
        if key_id is not None:
            rows = rows.filter(key_id=key_id)
        return [
            parse(*row) for row in rows.values_list("key_id", "scheme", "public_key", "not_after")
        ]


@lru_cache(maxsize=1024)
def parse(key_id, scheme, public_key, not_after):
    return Key(key_id, scheme, public_key=public_key, not_after=not_after)
