import shutil

import pandas as pd
import pytest
import tomli_w

from firnfleet.jobs.config.jobfile import read_toml
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.flowline.study import STUDY


class Folder:
    """The sample job, to be altered."""

    def __init__(self, path):
        self.path = path
        self.keys = read_toml(path / "job.toml")
        self.parameters, self.data = self.keys["parameters"], self.keys["data"]
        self.parameters["misfit_weight"] = "independent"  # which is true, and saves a first fit

    def table(self, name):
        return pd.read_csv(self.path / f"{name}.csv", comment="#")

    def write(self, name, table):
        pd.DataFrame(table).to_csv(self.path / f"{name}.csv", index=False)
        self.data[name] = {"file": f"{name}.csv"}

    def edit(self, name, rows, column, value):
        table = self.table(name)
        table.iloc[rows, column] = value
        self.write(name, table)

    def forward(self, sd=None):
        """Give the line its true fields, and drop the chains."""
        line, truth = self.table("line"), self.table("truth")
        for name in truth.columns[1:]:
            line[name] = truth[name].to_numpy()[(line.index - 1).to_numpy().clip(0) // 10]
        self.write("line", line.assign(**(sd or {})))
        del self.keys["chains"], self.parameters["accumulation"], self.parameters["melt"]
        del self.parameters["segments"]
        return self

    def job(self):
        (self.path / "job.toml").write_text(tomli_w.dumps(self.keys), encoding="utf-8")
        return self.path / "job.toml"

    def study(self):
        return load_study(self.job())

    def member(self):
        study = self.study()
        return study.member(study.settings, None)


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    path = tmp_path_factory.mktemp("flowline")
    STUDY.write_sample(path)
    return path


@pytest.fixture
def sample(written, tmp_path):
    return Folder(shutil.copytree(written, tmp_path / "job"))
