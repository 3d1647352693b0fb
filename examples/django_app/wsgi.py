"""gunicorn examples.django_app.wsgi"""

import os

from django.core.wsgi import get_wsgi_application

from sigguard import Settings
from sigguard.wsgi import SigGuardMiddleware

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "examples.django_app.settings")

application = SigGuardMiddleware(get_wsgi_application(), Settings.from_env())
