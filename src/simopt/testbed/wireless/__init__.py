"""Indoor antenna placement, on a built-in ray tracer or on Sionna RT."""

from simopt.testbed.wireless.problems import (
    wireless_conference,
    wireless_conference_family,
    wireless_office,
    wireless_office_family,
)

__all__ = ["wireless_conference", "wireless_conference_family", "wireless_office", "wireless_office_family"]
