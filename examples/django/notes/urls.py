from django.http import HttpRequest, HttpResponse, JsonResponse
from django.urls import path

from notes.models import Note


def notes(request: HttpRequest) -> HttpResponse:
    if request.method == "POST":
        Note.objects.create(body=request.POST["body"])
        return HttpResponse(status=201)
    return JsonResponse(list(Note.objects.order_by("id").values_list("body", flat=True)), safe=False)


urlpatterns = [path("notes", notes)]
