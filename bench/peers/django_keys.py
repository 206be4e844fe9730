"""Django REST framework with djangorestframework-api-key and a throttle for each key.

Run as a module, it creates the database and prints a key.
"""

import os
import secrets
from typing import Any

from django.conf import settings
from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from django.urls import path

settings.configure(
    SECRET_KEY=secrets.token_hex(),
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    INSTALLED_APPS=["rest_framework", "rest_framework_api_key"],
    DATABASES={
        "default": {
            "ENGINE": "django.db.backends.sqlite3",
            "NAME": os.environ["DJANGO_DATABASE"],
            "CONN_MAX_AGE": None,
        }
    },
    REST_FRAMEWORK={
        "DEFAULT_AUTHENTICATION_CLASSES": [],
        "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer"],
        "UNAUTHENTICATED_USER": None,
    },
)
application = get_wsgi_application()

from rest_framework.response import Response  # noqa: E402 - these need the settings
from rest_framework.throttling import SimpleRateThrottle  # noqa: E402
from rest_framework.views import APIView  # noqa: E402
from rest_framework_api_key.models import APIKey  # noqa: E402
from rest_framework_api_key.permissions import HasAPIKey  # noqa: E402


class KeyThrottle(SimpleRateThrottle):
    # It keeps a timestamp for each request in the window, so a short window is kindest to it.
    rate = "1000000/second"

    def get_cache_key(self, request: Any, view: Any) -> str:
        return str(request.headers["Authorization"].split()[1].partition(".")[0])


class Verify(APIView):
    permission_classes = (HasAPIKey,)
    throttle_classes = (KeyThrottle,)

    def get(self, request: Any) -> Response:
        return Response({"ok": True})


urlpatterns = [path("", Verify.as_view())]

if __name__ == "__main__":
    call_command("migrate", verbosity=0)
    print(APIKey.objects.create_key(name="bench")[1])
