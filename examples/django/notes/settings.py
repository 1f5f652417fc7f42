import os

import walrust

SECRET_KEY = os.environ["SECRET_KEY"]
ALLOWED_HOSTS = os.environ.get("ALLOWED_HOSTS", "127.0.0.1").split(",")
INSTALLED_APPS = ["notes"]
ROOT_URLCONF = "notes.urls"

DATABASES = {
    "default": {
        "ENGINE": "django.db.backends.sqlite3",
        "NAME": walrust.register(os.environ["DATABASE_PATH"], flush_on_close="off"),
        "OPTIONS": {"transaction_mode": "IMMEDIATE"},
    }
}
MIDDLEWARE = ["notes.middleware.RetryOnLeader"]
