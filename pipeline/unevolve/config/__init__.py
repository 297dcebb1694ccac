"""Private. Frozen, validated settings."""

from unevolve.config.load import config_from_dict, load_config
from unevolve.config.sections import Config

__all__ = ["Config", "config_from_dict", "load_config"]
