"""The config file, checked in full before anything starts."""

from testbed.config.load import load_config
from testbed.config.schema import Config

__all__ = ["Config", "load_config"]
