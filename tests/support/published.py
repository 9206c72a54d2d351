"""Everything that a reader could take out of a published file."""

import base64
import json
import re

import numpy as np
import pandas as pd

NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[+-]?\d+)?")


def page_data(path):
    return json.loads(re.search('id="data">(.*?)</script>', path.read_text())[1])


def unpack(packed):
    return np.frombuffer(base64.b64decode(packed["bytes"]), f"<{packed['packed']}")


def contents(path):
    """A file's text, and the size of every number in it, including those packed in a page."""
    arrays = []
    if path.suffix == ".xlsx":
        sheets = pd.read_excel(path, sheet_name=None, engine="calamine").values()
        text = "\n".join(sheet.to_csv(sep="\t") for sheet in sheets)
    elif path.suffix == ".csv":
        text = pd.read_csv(path).to_csv(sep="\t")
    else:
        text = path.read_text()
        packed = re.compile(r'\{"packed":"\w+","bytes":"[^"]*"\}')
        arrays = [unpack(json.loads(found)) for found in packed.findall(text)]
        text = packed.sub("", text)
    written = [float(found.replace(",", "")) for found in NUMBER.findall(text)]
    return text, np.abs(np.concatenate([written, *arrays]))


def holds(numbers, value, tolerance=1e-5):
    return bool(np.isclose(numbers, abs(value), rtol=tolerance, atol=0).any())
