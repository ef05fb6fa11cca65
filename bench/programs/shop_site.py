"""A Django site for gunicorn. It loads its catalogue before the workers are forked."""
import json
import random
from typing import Any

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.template import Context, Engine
from django.urls import path

settings.configure(
    ALLOWED_HOSTS=["localhost"], ROOT_URLCONF=__name__, SECRET_KEY="only a benchmark",
    INSTALLED_APPS=["django.contrib.admin", "django.contrib.auth", "django.contrib.contenttypes"],
    MIDDLEWARE=["django.middleware.security.SecurityMiddleware",
                "django.middleware.common.CommonMiddleware"])
application = get_wsgi_application()


def load_catalogue() -> list[dict[str, Any]]:
    chance = random.Random(1)
    text = json.dumps([{"id": number, "name": f"article {number}",
                        "price": chance.randrange(10000) / 100,
                        "text": f"{chance.random()} " * chance.randrange(2, 50)}
                       for number in range(40000)])
    articles: list[dict[str, Any]] = json.loads(text)
    return articles


CATALOGUE = load_catalogue()
PAGE = Engine().from_string(
    "<ul>{% for article in articles %}<li id='{{ article.id }}'>{{ article.name|title }}, "
    "{{ article.price|floatformat:2 }}: {{ article.text|truncatewords:8 }}</li>{% endfor %}</ul>")


def page(request: HttpRequest, number: int) -> HttpResponse:
    first = number % 200 * 20
    return HttpResponse(PAGE.render(Context({"articles": CATALOGUE[first:first + 20]})))


def report(request: HttpRequest, number: int) -> HttpResponse:
    rows = [{"id": article["id"], "text": article["text"].upper(), "number": number}
            for article in CATALOGUE[:8000]]
    return JsonResponse({"rows": sorted(rows, key=lambda row: row["text"])})


urlpatterns = [path("page/<int:number>", page), path("report/<int:number>", report)]
