"""The types of the commands' arguments."""

import argparse


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number above 0")
    return int(text)


def ranks(text: str) -> int | str:
    return text if text == "all" else count(text)


def path(text: str) -> str:
    if not text:  # as from an unset shell variable; it would mean the working directory
        raise argparse.ArgumentTypeError("the path is empty")
    return text
