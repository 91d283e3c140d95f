"""Logins, and pages as a reader or a browser takes them."""

import html
import re
from html.parser import HTMLParser

from django.contrib.auth.models import Permission, User
from django.test import Client

from common.models import LoginScope


def login(*permissions, pool="", **flags):
    person = User.objects.create_user(f"person-{User.objects.count()}", **flags)
    person.user_permissions.set(Permission.objects.filter(codename__in=permissions))
    if pool:
        LoginScope.objects.create(user=person, pool=pool)
    client = Client()
    client.force_login(person)
    return client


def superuser(pool=""):
    return login(pool=pool, is_staff=True, is_superuser=True)


def words(response, status=200):
    """The text of a page, with single spaces and plain minus signs."""
    assert response.status_code == status, response.status_code
    text = html.unescape(re.sub(r"<[^>]*>", " ", response.text))
    return " ".join(text.replace("\N{MINUS SIGN}", "-").split())


class _Fields(HTMLParser):
    def __init__(self):
        super().__init__()
        self.values, self.select = {}, None

    def handle_starttag(self, tag, attrs):
        given = dict(attrs)
        if tag == "select":
            self.select = given["name"]
        elif tag == "option" and "selected" in given:
            self.values[self.select] = given["value"]
        elif tag == "input" and "name" in given and given["type"] != "submit":
            if given["type"] not in ("checkbox", "radio"):
                self.values[given["name"]] = given.get("value", "")
            elif "checked" in given:
                self.values[given["name"]] = given.get("value", "on")


def form_values(client, path):
    """What a browser would send if nothing on the page were touched."""
    page, fields = client.get(path), _Fields()
    assert page.status_code == 200
    fields.feed(page.text)
    return fields.values


def submit(client, path, **typed):
    return client.post(path, form_values(client, path) | typed)
