import re
from decimal import Decimal

from django.conf import settings
from django.core.exceptions import ValidationError
from django.core.validators import MaxValueValidator, MinValueValidator, RegexValidator
from django.db import models

from feeds.quotes import ASSET_PATTERN
from feeds.vwap.parameters import Thresholds, Venue
from rates import holds
from rates.fat_finger import RESERVE

_USUAL = Thresholds()
_NAME = RegexValidator(r"\A[A-Za-z0-9][A-Za-z0-9._-]*\Z", "Use letters, digits, '.', '_' and '-'.")
_ALIAS = re.compile(rf"({ASSET_PATTERN})\s*=\s*({ASSET_PATTERN})").fullmatch
_EXCLUSION = re.compile(f"{ASSET_PATTERN}(/{ASSET_PATTERN})?").fullmatch


def _between(lowest: int | Decimal, highest: int) -> list[MinValueValidator | MaxValueValidator]:
    return [MinValueValidator(lowest), MaxValueValidator(highest)]


def _entries(text: str) -> list[str]:
    return [entry.strip() for entry in re.split("[\n,]", text.upper()) if entry.strip()]


def read_aliases(text: str) -> dict[str, str]:
    aliases: dict[str, str] = {}
    for entry in _entries(text):
        if not (alias := _ALIAS(entry)):
            raise ValidationError(f"{entry!r:.70} is not TICKER=ASSET, such as XBT=BTC.")
        if aliases.setdefault(alias[1], alias[2]) != alias[2]:
            raise ValidationError(f"{alias[1]} has two aliases.")
    return aliases


def validate_aliases(text: str) -> None:
    read_aliases(text)


def validate_exclusions(text: str) -> None:
    for entry in _entries(text):
        if not _EXCLUSION(entry):
            raise ValidationError(f"{entry!r:.70} is neither a ticker nor a symbol such as BIFI/USDT.")


class Exchange(models.Model):
    """A place that prices come from. Only feeds.configuration writes it."""

    name = models.CharField(
        max_length=40, unique=True, validators=[_NAME], help_text="As routes and pushed quotes name it."
    )
    legitimate = models.BooleanField(default=True, help_text="If not, none of its prices counts.")
    rank = models.PositiveSmallIntegerField(
        default=1,
        validators=_between(1, 100),
        help_text="1 is best. On each pair, only the best rank that has usable data counts.",
    )
    trusted = models.BooleanField(
        default=False, db_default=False, help_text="If so, it confirms a price alone, whatever its volume."
    )
    aliases = models.TextField(
        blank=True,
        validators=[validate_aliases],
        help_text="One a line: its ticker = our name, as in XBT=BTC.",
    )
    exclusions = models.TextField(
        blank=True,
        validators=[validate_exclusions],
        help_text="One a line, as the exchange spells it: a ticker (BIFI) or one market (BIFI/USDT).",
    )
    simulated = models.BooleanField(default=False, editable=False)

    class Meta:
        ordering = ["name"]

    def __str__(self) -> str:
        return self.name

    def venue(self) -> Venue:
        aliases, exclusions = read_aliases(self.aliases), _entries(self.exclusions)
        return Venue(
            self.name, self.legitimate, self.rank, tuple(aliases.items()), tuple(exclusions), self.trusted
        )


class FeedQuerySet(models.QuerySet["Feed"]):
    def running(self) -> "FeedQuerySet":
        """The feeds that count. Simulated ones do so only under `up --demo`, and never beside a real one."""
        enabled = self.filter(enabled=True).select_related("exchange")
        simulating = settings.SIMULATED_MARKET and not Feed.objects.real().exists()
        return enabled.filter(exchange__simulated=simulating)

    def real(self) -> "FeedQuerySet":
        return self.filter(enabled=True, exchange__simulated=False)


class Feed(models.Model):
    """One way in for an exchange's prices. `configuration` writes its settings, and `intake` its health."""

    name = models.CharField(max_length=40, unique=True, validators=[_NAME])
    exchange = models.ForeignKey(Exchange, models.PROTECT, related_name="feeds")
    source = models.CharField(max_length=40)
    # May hold secrets: show it only through feeds.secret_options.
    options = models.JSONField(default=dict, blank=True)
    enabled = models.BooleanField(default=True)
    interval_seconds = models.PositiveIntegerField(default=10, validators=_between(1, 86_400))
    timeout_seconds = models.PositiveIntegerField(
        default=20, validators=_between(1, 120), help_text="For a whole poll."
    )

    next_poll_at = models.DateTimeField(null=True, editable=False)
    last_success_at = models.DateTimeField(null=True, editable=False)
    last_error_at = models.DateTimeField(null=True, editable=False)
    last_error = models.TextField(blank=True, editable=False)
    failures = models.PositiveIntegerField(default=0, editable=False)  # since the last success
    dropped = models.JSONField(default=dict, editable=False)  # from the last delivery, by reason

    objects = FeedQuerySet.as_manager()

    class Meta:
        ordering = ["name"]

    def __str__(self) -> str:
        return self.name


class LatestFixing(models.Model):
    """The newest rates of a feed that has no volume. They come once a day, so Redis is no place for them."""

    feed = models.OneToOneField(Feed, models.CASCADE, primary_key=True)
    rates = models.JSONField()
    published_at = models.DateTimeField()
    expires_at = models.DateTimeField()

    def __str__(self) -> str:
        return f"the fixing of {self.published_at:%Y-%m-%d}"

    def assets(self) -> dict[str, tuple[str, Decimal]]:
        """Its codes and rates under our names, without the excluded ones."""
        venue = self.feed.exchange.venue()
        aliases = dict(venue.aliases)
        return {
            aliases.get(code, code): (code, Decimal(rate))
            for code, rate in self.rates.items()
            if {code, f"{code}/{RESERVE}"}.isdisjoint(venue.exclusions)
        }


class PriceWorker(models.Model):
    """One row: the dynamic price worker's settings, and what it remembers."""

    move_percent = models.DecimalField(
        "p, in percent",
        max_digits=7,
        decimal_places=4,
        default=Decimal("0.1"),
        validators=_between(Decimal("0.01"), 100),
        help_text="Push when any price has moved by more than this since the last push.",
    )
    quiet_seconds = models.PositiveIntegerField(
        "t, in seconds",
        default=300,
        validators=_between(1, 86_400),
        help_text="Push when the last push is this old. Keep it below any pool's maximum rate age.",
    )
    agree_percent = models.DecimalField(
        max_digits=7,
        decimal_places=4,
        default=Decimal(_USUAL.agree_percent),
        validators=_between(Decimal("0.01"), 100),
        help_text="An exchange agrees with a price if it is within this.",
    )
    dispute_percent = models.DecimalField(
        max_digits=7,
        decimal_places=4,
        default=Decimal(_USUAL.dispute_percent),
        validators=_between(Decimal("0.01"), 100),
        help_text="It disputes the price if it is further away than this.",
    )
    min_volume_usd = models.PositiveIntegerField(
        "least volume, in USD",
        default=_USUAL.min_volume_usd,
        help_text="A market that trades less in a day is no witness, and routes leave it out.",
    )

    pushed_at = models.DateTimeField(null=True, editable=False)
    pushed = models.JSONField(default=dict, editable=False)  # currency -> price
    trails = models.JSONField(default=dict, editable=False)  # currency -> its drift_limit.Trail
    market_pushed_ms = models.JSONField(default=dict, editable=False)  # currency -> when markets last set it

    class Meta:
        verbose_name_plural = "price worker"
        constraints = [models.CheckConstraint(condition=models.Q(id=1), name="one_price_worker")]

    def __str__(self) -> str:
        return "the price worker"

    @classmethod
    def get(cls) -> "PriceWorker":
        return cls.objects.get_or_create(pk=1)[0]

    @classmethod
    def thresholds(cls) -> Thresholds:
        stored = cls.objects.values_list(*Thresholds._fields).first()
        return Thresholds(*map(float, stored or ()))

    @property
    def held_back(self) -> dict[str, str]:
        """Why, by currency."""
        return {code: cause.reason for code, cause in holds.current().items()}

    def clean(self) -> None:
        if self.agree_percent and self.dispute_percent and self.dispute_percent < self.agree_percent:
            raise ValidationError({"dispute_percent": "It must be at least the percentage to agree."})
