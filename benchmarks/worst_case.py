"""What the costliest requests with no valid signature take, at the default limits."""

from benchmarks.timing import show
from tests.support import costly


def measure():
    for name, build in costly.REQUESTS.items():
        request = build()
        cost = min((costly.cost_of(request) for _ in range(3)), key=lambda cost: cost.seconds)
        figures = f"{cost.seconds * 1000:.0f} ms, loop held {cost.longest_hold * 1000:.0f} ms"
        show(f"{name}: {cost.reason}", figures)
