import sqlite3

from django.http import HttpRequest, HttpResponse
from django.utils.deprecation import MiddlewareMixin


class RetryOnLeader(MiddlewareMixin):
    """Answers a refused write with 421, which walrust proxy takes to the leader."""

    def process_exception(self, request: HttpRequest, error: Exception) -> HttpResponse | None:
        if getattr(error.__cause__, "sqlite_errorcode", None) == sqlite3.SQLITE_READONLY:
            return HttpResponse(status=421)
        return None
