"""A Django project in one file.

It saves a note for each POST, and answers with the count of notes and the worker's pid.
"""

import os
import sqlite3

import walrust
from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.db import OperationalError, connection, transaction
from django.http import HttpRequest, HttpResponse
from django.urls import path

settings.configure(
    ALLOWED_HOSTS=["127.0.0.1"],
    DATABASES={
        "default": {
            "ENGINE": "django.db.backends.sqlite3",
            "NAME": walrust.register("app.db"),
        }
    },
    DEBUG_PROPAGATE_EXCEPTIONS=True,
    ROOT_URLCONF=__name__,
    SECRET_KEY="dummy",
)


def notes(request: HttpRequest) -> HttpResponse:
    outcome = "read"
    with connection.cursor() as cursor:
        cursor.execute("CREATE TABLE IF NOT EXISTS notes(body TEXT)")
        if request.method == "POST":
            try:
                with transaction.atomic():
                    cursor.execute("INSERT INTO notes VALUES (%s)", ["note"])
                outcome = "saved"
            except OperationalError as error:
                if error.__cause__.sqlite_errorcode != sqlite3.SQLITE_READONLY:
                    raise
                outcome = "refused"
        (count,) = cursor.execute("SELECT count(*) FROM notes").fetchone()
    return HttpResponse(f"{outcome} {count} {os.getpid()}")


urlpatterns = [path("", notes)]
application = get_wsgi_application()
