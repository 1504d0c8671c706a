"""The data of the runs in `tests/fixtures`, and the commands by which they were made in each format."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image

_SMALL = "--model.num_particles 2 --trainer.max_epochs 2 --trainer.precision 32 --data TableDataModule"
COMMANDS = {
    "sales": [
        *f"{_SMALL} --data.path sales.csv --recipe plain --model.trunk.feature_dim 8".split(),
        *("--data.missing_values", "[-999]"),
        *("--data.targets", "{amount: regression, payment: binary, grade: classification}"),
    ],
    "log": [
        *f"{_SMALL} --data.path log.csv --recipe smooth --model.trunk.feature_dim 8".split(),
        *("--data.targets", "{stars: regression, moods: classification}"),
    ],
    "large_log": [
        *f"{_SMALL} --data.path large_log.csv --recipe smooth --model.trunk.feature_dim 8 --data.components 6".split(),
        *("--data.targets", "{stars: regression, moods: multilabel}"),
    ],
    "photos": [
        *f"{_SMALL} --data.path photos.csv --data.image_column file --data.image_size 8".split(),
        *["--model.trunk.width", "2", "--model.trunk.depth", "1", "--model.trunk.feature_dim", "4"],
        *("--data.targets", "{shade: classification, level: regression}"),
    ],
}


def write_sales():
    """Everything in it is read or split otherwise by a new run than by one of format 2."""
    random, rows = np.random.default_rng(0), 100
    table = pd.DataFrame(
        {
            "id": range(rows),
            "day": random.choice(["2024-01-05", "2024-02-11", "2024-03-20"], rows),
            "branch": 7,
            "price": random.normal(size=rows).round(3),
            "stock": np.where(random.random(rows) < 0.1, -999, random.normal(size=rows).round(3)),
        }
    )
    table["amount"] = (3 * np.exp(table.price)).round(2)
    table["payment"] = np.where(table.price > 0.7, "fraud", "ok")
    table["grade"] = random.integers(3, size=rows)
    pd.concat([table, table[:20]]).to_csv("sales.csv", index=False)


def write_log(name="log"):
    """Format 3 read its ids as numbers and its lists as categories. As `large_log`, it was split as a large table."""
    random, rows = np.random.default_rng(0), 400
    table = pd.DataFrame({"user_id": random.integers(60, size=rows)})
    table["genres"] = random.choice(["jazz", "folk", "jazz|folk", "rock|jazz", "rock|folk|jazz"], rows)
    table["sound"] = random.choice(["[0.5, 1.5]", "[2.5, -1.0]", "[0.0, 0.25]"], rows)
    table["stars"] = (np.sin(table.user_id) + random.normal(size=rows)).round(2)
    table["moods"] = random.choice(["calm", "calm|sad", "sad"], rows)
    table.to_csv(f"{name}.csv", index=False)


write_large_log = partial(write_log, "large_log")


def write_photos():
    random, lines = np.random.default_rng(0), ["file,shade,level"]
    for index in range(60):
        pixels = random.integers(0, 128, (8, 8, 3), np.uint8) + 127 * (index % 2)
        Image.fromarray(pixels).save(f"{index}.png")
        lines.append(f"{index}.png,{('dark', 'light')[index % 2]},{pixels.mean():.1f}")
    Path("photos.csv").write_text("\n".join(lines))
