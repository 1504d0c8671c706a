"""Getting an encoder from the Hugging Face hub. Its client resolves the revision, keeps the cache and shows progress.

The client comes with an optional extra, so each function imports it. This module only chooses the files.
"""

import warnings
from contextlib import suppress
from pathlib import Path

from mtl_mwgrad import downloads
from mtl_mwgrad.pretrained.encoder_folder import VOCABULARIES, WEIGHTS, has_model, has_vocabulary
from mtl_mwgrad.pretrained.sentence_modules import listed_modules

#: These change how a text is read, and a text encoder may well have none of them.
_OPTIONAL = ("tokenizer_config.json", "modules.json", "config_sentence_transformers.json")
#: What is downloaded beside the weights and the vocabulary. No pattern matches code, so none is ever downloaded.
_SETTINGS = ("config.json", "*.index.json", "special_tokens_map.json", "added_tokens.json", "merges.txt", *_OPTIONAL)


def cached(repository: str, revision: str | None) -> Path | None:
    """The encoder's folder in the hub's cache, if its weights are there. This needs no network."""
    from huggingface_hub import try_to_load_from_cache

    config = try_to_load_from_cache(repository, "config.json", revision=revision)
    if isinstance(config, str) and has_model(Path(config).parent):
        return Path(config).parent
    return None


def download(repository: str, revision: str | None, with_vocabulary: bool = True) -> Path:
    """Download what the cache lacks, and return the encoder's folder in it. The folder's name is the commit."""
    from huggingface_hub.errors import GatedRepoError

    downloads.announce(f"the encoder {repository} from huggingface.co (once; it holds weights, and no code)")
    try:
        return _fetch(repository, revision, with_vocabulary)
    except Exception as error:  # the client's errors differ from version to version, and share no base
        if isinstance(error, GatedRepoError) or isinstance(error.__cause__, GatedRepoError):
            raise OSError(
                f"The encoder {repository} is gated. Accept its terms at huggingface.co/{repository}, and log in with "
                "`hf auth login` or set HF_TOKEN."
            ) from error
        name = repository if revision is None else f"{repository}@{revision}"
        raise OSError(
            f"The encoder {name} is no folder, and cannot be downloaded ({type(error).__name__}). Check its name and "
            f"the network. Or run `hf download {repository} --local-dir {Path(repository).name}` on another machine, "
            "and copy that folder to the working directory. A checkpoint finds it there, and a new run takes it as "
            "`text_encoder` or `image_encoder`. To train without the column, list it in `ignore`."
        ) from error


def complete_for_text(repository: str, folder: Path) -> None:
    """Add the tokeniser and the pooling to a cached encoder, since another program may have fetched only the network.

    A vocabulary that is there gets no second form, which would change the fingerprint that a model may have recorded.
    """
    from huggingface_hub import constants, try_to_load_from_cache

    commit = folder.name
    if not has_vocabulary(folder) or _incomplete_modules(folder):
        download(repository, commit, with_vocabulary=not has_vocabulary(folder))
        return
    unknown = [file for file in _OPTIONAL if try_to_load_from_cache(repository, file, revision=commit) is None]
    if not unknown:
        return
    if not constants.HF_HUB_OFFLINE:
        with suppress(OSError):  # the cache may be whole, so it serves if there is no network
            download(repository, commit, with_vocabulary=False)
            return
    warnings.warn(
        f"The cache lacks the {', '.join(unknown)} of {repository}@{commit}, if it has any. Run once with a network.",
        stacklevel=1,
    )


def _fetch(repository: str, revision: str | None, with_vocabulary: bool) -> Path:
    from huggingface_hub import hf_hub_download, snapshot_download
    from huggingface_hub.errors import EntryNotFoundError

    patterns = [*_SETTINGS, *VOCABULARIES] if with_vocabulary else list(_SETTINGS)
    folder = Path(snapshot_download(repository, revision=revision, allow_patterns=patterns))
    # The weights come last, so that a download that was cut short is never taken for a whole one. Many repositories
    # hold them in both forms, and only the first form that exists is fetched.
    for weights in WEIGHTS:
        lacking = [] if has_model(folder) else [weights]
        for subfolder in _incomplete_modules(folder):
            lacking += [f"{subfolder}/config.json", f"{subfolder}/{weights}"]
        if lacking:
            snapshot_download(repository, revision=folder.name, allow_patterns=lacking)
    if has_vocabulary(folder):
        # Asked for a file by name, the client notes that it does not exist. So later runs need no network to know.
        for file in _OPTIONAL:
            if not (folder / file).exists():
                with suppress(EntryNotFoundError):
                    hf_hub_download(repository, file, revision=folder.name)
    return folder


def _incomplete_modules(folder: Path) -> list[str]:
    """The subfolders of the sentence modules whose files are missing."""
    incomplete = []
    for kind, subfolder in listed_modules(folder):
        lacks_settings = kind == "Pooling" and not (folder / subfolder / "config.json").is_file()
        lacks_weights = kind == "Dense" and not has_model(folder / subfolder)
        if lacks_settings or lacks_weights:
            incomplete.append(subfolder)
    return incomplete
