"""Fine-tune a pretrained model from Hugging Face with LoRA, on texts that stay at their sites.

    python examples/lora.py reviews.csv

The file has the columns "text" and "label", which is 0 or 1. Its rows are dealt to three agents on
this machine. At a real site, with its own texts.csv and this file in the current folder:

    splitfit agent --install texts=lora:task_here --join TOKEN
"""

import argparse
import asyncio
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl
import torch
from peft import LoraConfig, get_peft_model
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn
from torch.utils.data import DataLoader
from transformers import (
    AutoModel,
    AutoModelForSequenceClassification,
    AutoTokenizer,
    DataCollatorWithPadding,
)
from transformers.utils import logging

import splitfit
from splitfit import network
from splitfit_simulations.harness.deployment import Deployment
from splitfit_simulations.harness.processes import wait_until
from splitfit_simulations.harness.thin_link import thin_link

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
# Every site must have the same frozen weights, whenever it fetched them.
REVISION = "1110a243fdf4706b3f48f1d95db1a4f5529b4d41"
SITES = ("north", "south", "west")
MOST_TOKENS = 48


def make_model() -> nn.Module:
    # peft keeps a frozen copy of the new, random head, and `load_into` checks its digest too.
    torch.manual_seed(0)
    base = AutoModelForSequenceClassification.from_pretrained(MODEL, revision=REVISION)
    adapters = LoraConfig(
        task_type="SEQ_CLS", r=8, lora_alpha=16, target_modules=["query", "value"]
    )
    return get_peft_model(base, adapters)


def batches(rows: pl.DataFrame, *, shuffle: bool = False) -> DataLoader[Any]:
    """Dicts of the model's keywords, as for the Trainer of transformers."""
    tokenizer = AutoTokenizer.from_pretrained(MODEL, revision=REVISION)
    items = [
        {**tokenizer(text, truncation=True, max_length=MOST_TOKENS), "labels": label}
        for text, label in rows.select("text", "label").iter_rows()
    ]
    return DataLoader(items, 16, shuffle, collate_fn=DataCollatorWithPadding(tokenizer))


def split(rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A quarter is held out. In order of length, its batches need little padding."""
    rows, count = rows.sample(fraction=1, shuffle=True, seed=0), len(rows) // 4
    return rows.slice(count), by_length(rows.head(count))


def by_length(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.sort(pl.col("text").str.len_chars(), maintain_order=True)


def make_task(rows: pl.DataFrame) -> network.Task:
    train, held_out = split(rows)
    return network.Task(make_model(), batches(train, shuffle=True), batches(held_out))


def task_here() -> network.Task:
    return make_task(pl.read_csv("texts.csv"))


def fine_tune(state: Path, rounds: int) -> network.Network:
    """The analyst's part. With one step a round, it is Adam on all the sites' batches together."""
    with splitfit.connect(state) as connection:
        wait_until(lambda: sum(s.connected for s in connection.sites()) == len(SITES), "agents")
        return network.train(
            connection,
            "texts",
            send_frozen=False,
            rounds=rounds,
            local_steps=1,
            fedavg=True,
            coordinator_optimizer="adam",
            coordinator_rate=0.005,
            schedule="one-cycle",
            seed=0,
        )


class Run(NamedTuple):
    trained: network.Network
    sent: float
    """A site's bytes in the whole job, TLS and set-up included, over the rounds of training."""
    received: float


async def on_agents(parts: list[pl.DataFrame], rounds: int) -> Run:
    """The agents reach a coordinator's process through a relay that counts their bytes."""
    with Deployment() as here:
        async with thin_link(here.address, bits_per_second=1e12) as link:
            agents = [
                asyncio.create_task(
                    splitfit.serve(
                        here.root / name,
                        install={"texts": partial(make_task, rows)},
                        token=here.invite(name),
                        coordinator=link.address,
                    )
                )
                for name, rows in zip(SITES, parts, strict=True)
            ]
            try:
                trained = await asyncio.to_thread(fine_tune, here.folder, rounds)
            finally:
                for agent in agents:
                    agent.cancel()
                await asyncio.wait(agents)
    return Run(trained, *(way.carried / len(SITES) / rounds for way in (link.up, link.down)))


@torch.no_grad()
def head_alone(parts: list[pl.DataFrame]) -> float:
    """The held-out accuracy of a tuned linear head on the frozen model, with all rows pooled."""
    encoder = AutoModel.from_pretrained(MODEL, revision=REVISION)

    def embedded(rows: pl.DataFrame) -> torch.Tensor:
        """The mean over a text's tokens, which is what this model was trained to give."""
        means = []
        for batch in batches(rows):
            del batch["labels"]
            tokens, mask = encoder(**batch).last_hidden_state, batch["attention_mask"][..., None]
            means.append((tokens * mask).sum(1) / mask.sum(1))
        return torch.cat(means)

    train, held_out = (by_length(pl.concat(each)) for each in zip(*map(split, parts), strict=True))
    head = GridSearchCV(
        make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)),
        {"logisticregression__C": [1e-4, 1e-3, 1e-2, 1e-1]},
    )
    head.fit(embedded(train).numpy(), train["label"])
    return float(head.score(embedded(held_out).numpy(), held_out["label"]))


def main(file: Path, rounds: int, out: Path) -> None:
    rows = pl.read_csv(file)
    parts = [rows.gather_every(len(SITES), first) for first in range(len(SITES))]
    trained, sent, received = asyncio.run(on_agents(parts, rounds))
    trained.save(out)

    model = make_model()
    trained.load_into(model)
    size = sum(tensor.nbytes for tensor in model.state_dict().values())
    print(f"The model has {size:,} bytes, and {out.name} has {out.stat().st_size:,}.")
    print(f"For each round a site sent {sent:,.0f} bytes ({sent / size:.2%} of the model),")
    print(f"and received {received:,.0f} ({received / size:.2%}).")
    print(f"Accuracy on {trained.held_out.rows:,} held-out rows:")
    print(f"  with LoRA, on agents      {trained.held_out.accuracy:.2%}")
    print(f"  with a head alone, pooled {head_alone(parts):.2%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--rounds", type=int, default=70)
    parser.add_argument("--out", type=Path, default=Path("lora.safetensors"))
    # Each of the model's many loadings would report that its head is new.
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    main(**vars(parser.parse_args()))
