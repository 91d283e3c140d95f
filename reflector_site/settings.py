"""Django's settings, read from the environment. docs/configuration.md lists every variable."""

import gc
import os
from datetime import time, timedelta
from functools import partial
from pathlib import Path
from urllib.parse import quote
from zoneinfo import ZoneInfo

from common.amounts import parse_amount
from reflector_site import database_url
from reflector_site.environment import (
    broker_url,
    count,
    flag,
    flag_for_one_server,
    log_format,
    log_level,
    read,
    redis_url,
    words,
)
from reflector_site.home import home, secret_key, socket_folder
from reflector_site.node.monitoring.logs import is_news, without_outage_tracebacks

# Loading the apps makes no garbage, and looking for some takes a fifth of a start. apps.py puts it back.
# At Python's 700, one list of fills would be searched for garbage many times.
GC_THRESHOLD = (20_000, 10, 10)
gc.set_threshold(1_000_000)

PACKAGE = Path(__file__).resolve().parent

# Reflector

REFLECTOR_HOME = home()
ROLL_TIME = read("REFLECTOR_ROLL_TIME", "17:00", time.fromisoformat)
ROLL_ZONE = read("REFLECTOR_ROLL_ZONE", "America/New_York", ZoneInfo)
MARKET_MARGIN_PERCENT = read(
    "REFLECTOR_MARKET_MARGIN_PERCENT", "1", lambda text: parse_amount(text, allow_zero=True)
)
MAX_ORDER_BACKLOG = read("REFLECTOR_MAX_ORDER_BACKLOG", "1000000", count)
KEEP_DECISIONS_DAYS = read("REFLECTOR_KEEP_DECISIONS_DAYS", "90", count)
KEEP_RATES_DAYS = read("REFLECTOR_KEEP_RATES_DAYS", "90", count)
KEEP_UTILISATION_DAYS = read("REFLECTOR_KEEP_UTILISATION_DAYS", "14", count)
SETTINGS_FILES_KEPT = read("REFLECTOR_SETTINGS_FILES_KEPT", "50", count)
ALERT_EMAILS = read("REFLECTOR_ALERT_EMAILS", "", words)

# Feeds

FEED_SOURCES = {
    "ccxt": "feeds.sources.ccxt_exchange.CcxtExchange",
    "ecb": "feeds.sources.ecb.Ecb",
    "json": "feeds.sources.json_url.JsonUrl",
    "push": "feeds.sources.push.Push",
    "replay": "feeds.sources.replay.Replay",
    "simulated": "reflector_site.demo.market.SimulatedMarket",
    **read("REFLECTOR_FEED_SOURCES", "", lambda text: dict(word.split("=") for word in words(text))),
}
FEED_MAX_REPLY_MB = read("REFLECTOR_FEED_MAX_REPLY_MB", "32", count)
# `up --demo` sets it for the processes that it starts.
SIMULATED_MARKET = read("REFLECTOR_SIMULATED_MARKET", "0", flag)

# Servers

_SOCKETS = quote(str(socket_folder()))
EMBEDDED_POSTGRES = not os.environ.get("DATABASE_URL")
EMBEDDED_REDIS = not os.environ.get("REDIS_URL")

_DATABASE = partial(database_url.parse, is_embedded=EMBEDDED_POSTGRES)
DATABASES = {
    "default": read("DATABASE_URL", f"postgres://reflector@/reflector?host={_SOCKETS}&port=5432", _DATABASE)
}
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
REDIS_URL = read("REDIS_URL", f"unix://{_SOCKETS}/redis.sock", redis_url)
# Not BROKER_URL, which Celery would take for its own.
TASKS_REDIS_URL = read("REFLECTOR_BROKER_URL", REDIS_URL, broker_url)
TRUST_REDIS_RESTART = read("REFLECTOR_TRUST_REDIS_RESTART", "0", partial(flag_for_one_server, REDIS_URL))

# Web

SECRET_KEY = os.environ.get("REFLECTOR_SECRET_KEY") or secret_key()
DEBUG = False
WEB_THREADS = 64
WEB_WORKERS = read("REFLECTOR_WEB_WORKERS", "1", count)
ALLOWED_HOSTS = read("REFLECTOR_ALLOWED_HOSTS", "127.0.0.1,localhost,[::1]", words)
ROOT_URLCONF = "reflector_site.urls"
DATA_UPLOAD_MAX_MEMORY_SIZE = 2 * 2**20
TIME_ZONE = "UTC"
USE_I18N = False
FORMAT_MODULE_PATH = "reflector_site.formats"

INSTALLED_APPS = [
    "reflector_site",
    "desk",
    "reflector_site.alerting",
    "django.contrib.admin.apps.SimpleAdminConfig",  # Its pages are loaded with the routes.
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.humanize",
    "django.contrib.messages",
    "django.contrib.postgres",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "axes",
    "django_htmx",
    "django_otp.plugins.otp_static",
    "django_otp.plugins.otp_totp",
    "rest_framework",
    "drf_spectacular",
    "drf_spectacular_sidecar",
    "common",
    "rates",
    "positions",
    "routing",
    "feeds",
    "fix",
    "imports",
]

MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "desk.security.content_policy",
    "whitenoise.middleware.WhiteNoiseMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "desk.second_factor.gate.middleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
    "django_htmx.middleware.HtmxMiddleware",
    "desk.problems.ProblemPages",
    "axes.middleware.AxesMiddleware",
]

TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        # A wheel carries the templates inside this package; a checkout has them beside it.
        "DIRS": [PACKAGE / "templates" if (PACKAGE / "templates").is_dir() else PACKAGE.parent / "templates"],
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]

STATIC_URL = "/static/"
# Served straight from the packages, so that no install needs a collectstatic step.
WHITENOISE_USE_FINDERS = True

LOGIN_URL = LOGOUT_REDIRECT_URL = "/login/"
LOGIN_REDIRECT_URL = "/"

AUTHENTICATION_BACKENDS = ["axes.backends.AxesStandaloneBackend", "django.contrib.auth.backends.ModelBackend"]
AUTH_PASSWORD_VALIDATORS = [
    {"NAME": "django.contrib.auth.password_validation.MinimumLengthValidator", "OPTIONS": {"min_length": 12}},
    {"NAME": "django.contrib.auth.password_validation.CommonPasswordValidator"},
]
SESSION_COOKIE_AGE = 12 * 3600

REQUIRE_SECOND_FACTOR = read("REFLECTOR_REQUIRE_SECOND_FACTOR", "0", flag)
OTP_TOTP_ISSUER = "Reflector"
# Else the window would follow the codes, and a clock that is put right would fall outside it.
OTP_TOTP_SYNC = False

# By name and address together, so that nobody elsewhere can lock a risk manager away from the kill switch.
AXES_LOCKOUT_PARAMETERS = [["username", "ip_address"]]
AXES_FAILURE_LIMIT = 5
AXES_COOLOFF_TIME = timedelta(minutes=10)
AXES_RESET_ON_SUCCESS = True
AXES_RESET_COOL_OFF_ON_FAILURE_DURING_LOCKOUT = False
AXES_CLIENT_IP_CALLABLE = "desk.security.client_address"
AXES_LOCKOUT_CALLABLE = "desk.security.locked_out"

BEHIND_HTTPS_PROXY = read("REFLECTOR_BEHIND_HTTPS_PROXY", "0", flag)
SECURE_SSL_REDIRECT = SESSION_COOKIE_SECURE = CSRF_COOKIE_SECURE = BEHIND_HTTPS_PROXY
SECURE_HSTS_INCLUDE_SUBDOMAINS = SECURE_HSTS_PRELOAD = BEHIND_HTTPS_PROXY
SECURE_HSTS_SECONDS = 365 * 86_400 if BEHIND_HTTPS_PROXY else 0
SECURE_PROXY_SSL_HEADER = ("HTTP_X_FORWARDED_PROTO", "https") if BEHIND_HTTPS_PROXY else None
# A client would follow the redirect of a POST with a GET, and take that 200 for a booked fill.
SECURE_REDIRECT_EXEMPT = ["^api/v1/"]

REST_FRAMEWORK = {
    # common.api.ApiView identifies the caller and checks the role.
    "DEFAULT_AUTHENTICATION_CLASSES": [],
    "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer"],
    "DEFAULT_PARSER_CLASSES": [],
    "DEFAULT_METADATA_CLASS": None,
    "DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema",
    "EXCEPTION_HANDLER": "common.api.failures.failure_reply",
}

SPECTACULAR_SETTINGS = {
    "TITLE": "Reflector",
    "DESCRIPTION": "Pre-trade risk for FX and crypto. Amounts and rates are decimal strings.",
    "VERSION": "1",
    "OAS_VERSION": "3.1.0",
    "SCHEMA_PATH_PREFIX": "/api/v1",
    "POSTPROCESSING_HOOKS": ["common.api.schema.add_components"],
}

# Workers

# reflector_site.node.background has the broker and the schedule.
CELERY_TASK_IGNORE_RESULT = True
CELERY_RESULT_EXPIRES = None
# It concerns no task here, but unset it adds a long warning to each outage of Redis.
CELERY_WORKER_CANCEL_LONG_RUNNING_TASKS_ON_CONNECTION_LOSS = True
CELERY_WORKER_ENABLE_REMOTE_CONTROL = False
CELERY_WORKER_HIJACK_ROOT_LOGGER = False
RECONCILE_SECONDS = read("REFLECTOR_RECONCILE_SECONDS", "300", count)

# Mail

EMAIL_BACKEND = "reflector_site.alerting.mail.EmailBackend"
EMAIL_HOST = read("REFLECTOR_EMAIL_HOST", "localhost", str)
EMAIL_PORT = read("REFLECTOR_EMAIL_PORT", "25", count)
EMAIL_HOST_USER = read("REFLECTOR_EMAIL_USER", "", str)
EMAIL_HOST_PASSWORD = read("REFLECTOR_EMAIL_PASSWORD", "", str)
EMAIL_USE_TLS = read("REFLECTOR_EMAIL_TLS", "0", flag)
EMAIL_TIMEOUT = 10
EMAIL_WHOLE_SECONDS = 60
DEFAULT_FROM_EMAIL = read("REFLECTOR_EMAIL_FROM", "reflector@localhost", str)

LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {
        "text": {"format": "%(asctime)s %(levelname)s %(name)s: %(message)s"},
        "json": {"()": "reflector_site.node.monitoring.logs.JsonFormatter"},
    },
    "handlers": {
        "stderr": {
            "class": "logging.StreamHandler",
            "formatter": read("REFLECTOR_LOG_FORMAT", "text", log_format),
            "filters": [is_news, without_outage_tracebacks],
        },
        "nowhere": {"class": "logging.NullHandler"},
    },
    "root": {"handlers": ["stderr"], "level": read("REFLECTOR_LOG_LEVEL", "WARNING", log_level)},
    "loggers": {
        # It would quote whatever was typed as a name, which is sometimes a password.
        "axes": {"level": "ERROR"},
        # Below this level it reports every task, several a second.
        "celery": {"level": "WARNING"},
        "django": {"handlers": [], "level": "ERROR"},
        "psycopg.pool": {"level": "ERROR"},
        # Below this level they quote URLs and headers, which may hold a feed's key.
        "ccxt": {"level": "ERROR"},
        "urllib3": {"level": "ERROR"},
        # At any level they may quote the URL of an alert destination, or its tokens.
        **{
            name: {"handlers": ["nowhere"], "propagate": False}
            for name in ("apprise", "oauthlib", "requests_oauthlib")
        },
    },
}
