"""Transition rates that are proportional in covariates."""

from markovcredit._old_paths import old_names

# Released pickles name a module that this package has replaced.
__getattr__ = old_names(__name__)
