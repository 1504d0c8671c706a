"""Encoders with random weights, in folders like those that the hub gives."""

import torch

WORDS = ["good", "bad", "the", "food", "was", "very", "seat", "and", "staff", "room", "quite", "a"]


def save_text_encoder(folder, seed):
    import transformers

    torch.manual_seed(seed)
    vocabulary = {word: index for index, word in enumerate(["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS])}
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=len(vocabulary), max_position_embeddings=32, **sizes)
    transformers.BertModel(config).save_pretrained(folder)
    transformers.BertTokenizer(vocabulary).save_pretrained(folder)
    return str(folder)


def save_image_encoder(folder, architecture, **arguments):
    import timm

    torch.manual_seed(0)
    timm.models.save_for_hf(
        timm.create_model(architecture, **arguments), folder, model_args=arguments, safe_serialization=True
    )
    return str(folder)


def save_tiny_resnet(folder):
    return save_image_encoder(folder, "test_resnet", channels=[8, 8, 8, 8], stem_width=8)
