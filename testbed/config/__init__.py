"""The config file, checked in full before anything starts."""

from testbed.config.load import default_config_path, load_config
from testbed.config.schema import Config

__all__ = ["Config", "default_config_path", "load_config"]
