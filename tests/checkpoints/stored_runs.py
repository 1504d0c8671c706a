"""The data of the runs in `tests/fixtures`, and the commands by which they were made in each format."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image

#: Tiny pretrained encoders. They are stored, since a later library may draw other weights from the same seed.
ENCODERS = Path(__file__).parent.parent / "fixtures" / "format_4" / "encoders"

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
    "overlays": [
        *("--config", "quickstart.yaml", "--model.num_particles", "2", "--model.update_weights_every", "2"),
        *("--model.trunk.width", "2", "--model.trunk.depth", "1", "--model.trunk.feature_dim", "8"),
        *("--data.batch_size", "16", "--data.train_size", "96", "--data.val_size", "32", "--data.test_size", "51"),
        *("--trainer.max_epochs", "2", "--trainer.precision", "32"),
    ],
    "reviews": [
        *f"{_SMALL} --data.path reviews.csv --data.text_encoder words --recipe smooth".split(),
        *("--model.trunk.feature_dim", "8", "--data.targets", "{liked: binary, stars: regression}"),
    ],
    "adapters": [
        *f"{_SMALL} --data.path adapters.csv --data.text_encoder words --recipe adapters".split(),
        *("--model.adapters.rank", "2", "--data.targets", "{liked: binary, stars: regression}"),
    ],
    "album": [
        *f"{_SMALL} --data.path album.csv --data.image_encoder pixels --data.photo_size 32 --recipe smooth".split(),
        *("--model.trunk.feature_dim", "8", "--data.targets", "{shade: classification, level: regression}"),
    ],
}


def write_overlays():
    """They are made from the bundled sample, and need no file."""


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


def write_album():
    """The photos, for a pretrained encoder."""
    write_photos()
    Path("photos.csv").rename("album.csv")
    shutil.copytree(ENCODERS / "pixels", "pixels", dirs_exist_ok=True)


def write_reviews(name="reviews"):
    random, rows = np.random.default_rng(0), 80
    words = ["the", "food", "was", "very", "seat", "and", "staff", "room", "quite", "a"]
    liked = random.random(rows) < 0.4
    texts = [" ".join([*random.choice(words, 7), "good" if is_liked else "bad"]) for is_liked in liked]
    table = pd.DataFrame({"review": texts, "nights": random.normal(size=rows).round(2)})
    table["liked"] = np.where(liked, "yes", "no")
    table["stars"] = (3 + liked + table.nights / 2).round(2)
    table.to_csv(f"{name}.csv", index=False)
    shutil.copytree(ENCODERS / "words", "words", dirs_exist_ok=True)


write_adapters = partial(write_reviews, "adapters")
