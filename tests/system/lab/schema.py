"""Usage: schema.py SCHEMA FILE

Prints where a .clab.yml departs from containerlab's schema, one place a line."""

import json
import sys
from pathlib import Path

import jsonschema
import yaml


def departures(schema: Path, file: Path) -> list[str]:
    # Python's patterns lack \p. The schema has it only for the letters and digits of a zone's name.
    text = schema.read_text().replace(r"\\p{N}\\p{L}", r"\\w")
    validator = jsonschema.Draft7Validator(json.loads(text))
    errors = validator.iter_errors(yaml.safe_load(file.read_text()))
    causes = (jsonschema.exceptions.best_match([error]) for error in errors)
    return sorted({".".join(map(str, cause.absolute_path)) or "." for cause in causes})


if __name__ == "__main__":
    for place in departures(Path(sys.argv[1]), Path(sys.argv[2])):
        print(place)
