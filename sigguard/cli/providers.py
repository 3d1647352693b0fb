"""How each built-in provider sends its callbacks, and the settings that would lose its events."""

from collections.abc import Iterator
from dataclasses import dataclass

from sigguard.keys.key import Key
from sigguard.schemes.base import Scheme
from sigguard.schemes.declared import DeclaredScheme
from sigguard.schemes.registry import is_built_in

_HOUR = 3600


@dataclass(frozen=True)
class _Provider:
    """What a provider does, by its own documentation."""

    name: str
    retry_hours: int  # from the first try to the last, rounded up
    signs_each_try: bool = False  # false if a retry may have the same signed text
    max_megabytes: int = 0  # the largest body, or 0 if no limit is published
    always_unsigned: str = ""  # a parameter that it sends and does not sign


# By scheme and dialect. Paddle, Slack and WeChat Pay do not say that they sign each try. They must,
# because they retry for hours and tell receivers to refuse a time that is over 5 minutes old.
_PROVIDERS = {
    ("stripe", None): _Provider("Stripe", 72, signs_each_try=True),
    ("paddle", None): _Provider("Paddle", 72, signs_each_try=True),
    ("razorpay", None): _Provider("Razorpay", 24),
    ("square", None): _Provider("Square", 24),
    ("shopify", None): _Provider("Shopify", 4),
    ("github", None): _Provider("GitHub", 0, max_megabytes=25),
    # With Delayed Events on. Otherwise it stops after some minutes.
    ("slack", None): _Provider("Slack", 25, signs_each_try=True),
    ("wechatpay", None): _Provider("WeChat Pay", 25, signs_each_try=True),
    ("yop-notify", None): _Provider("YeePay", 24, always_unsigned="customerIdentification"),
    ("rsa2", "alipay-notify"): _Provider("Alipay", 25, always_unsigned="sign_type"),
    ("rsa2", "notify"): _Provider("the gateway", 0),
    # The example schedule in the specification. Svix stops after 28 hours.
    ("standard-webhooks", None): _Provider("its sender", 76, signs_each_try=True),
}


def should_say_once(written: Key, scheme: Scheme) -> bool:
    """Whether a key that sets no `on_repeat` can take `once`, but has another default."""
    if written.on_repeat is not None or not scheme._has_events(written):
        return False
    if isinstance(scheme, DeclaredScheme):
        return False  # Its writer has chosen the default, as for Paystack's equal refunds.
    return scheme.prepare_key(written).on_repeat != "once"


def provider_warnings(key: Key, scheme: Scheme, max_body: int) -> Iterator[str]:
    """Describe each setting that would lose or double the events of this key's provider.

    Each text goes after the key's name. A user's scheme with a provider's name gets none.
    """
    provider = _PROVIDERS.get((scheme.name, key.dialect))
    if provider is None or not is_built_in(scheme):
        return
    yield from _first_tries(key, provider, max_body)
    yield from _retries(key, provider)


def _first_tries(key: Key, provider: _Provider, max_body: int) -> Iterator[str]:
    megabytes = provider.max_megabytes
    if max_body < megabytes * 1_000_000:
        # MiB is enough, whichever of the two units the provider means.
        yield (
            f"loses events over {max_body} bytes: {provider.name} sends up to {megabytes} MB. "
            f"Set SIGGUARD_MAX_BODY to {megabytes}MiB."
        )
    unsigned = provider.always_unsigned
    if unsigned and key.allow_unsigned is not None and unsigned not in key.allow_unsigned:
        yield (
            f"refuses events: {provider.name} sends {unsigned} and does not sign it. "
            "Add that name to allow_unsigned."
        )


def _retries(key: Key, provider: _Provider) -> Iterator[str]:
    span = provider.retry_hours * _HOUR
    retries = f"{provider.name} may retry for {provider.retry_hours} hours"
    if not provider.signs_each_try and key.on_repeat in ("refuse", "retry_failed"):
        cause = "the app fails" if key.on_repeat == "refuse" else "a worker dies"
        yield (
            f"can lose an event if {cause}: when {provider.name} sends the same request again, "
            f'{key.on_repeat} takes it for a replay. Set on_repeat = "once".'
        )
    if not provider.signs_each_try and key.window and key.window < span:
        yield (
            f"can refuse a late retry as too old: {retries}, and may keep the first try's time. "
            f"Set window to {span} or more."
        )
    if key.remember and key.remember < span:
        yield (f"can take a late retry for a new event: {retries}. Set remember to {span} or more.")
