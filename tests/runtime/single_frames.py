"""One frame at a time, with nothing learnt."""

import numpy as np

from locbin.runtime.correction import Conditions, correct
from locbin.runtime.frame import Frame
from locbin.runtime.inference import pool_of
from locbin.runtime.options import Options
from locbin.runtime.pipeline import locate_alone
from locbin.runtime.site_model import SiteModel


def conditions_of(model, **options):
    return Conditions.at_first(SiteModel(model._trained, Options(**options)))


def fix_of(conditions, level_dbm, tag=""):
    return locate_alone(Frame("", np.asarray(level_dbm, float), tag=tag), conditions)


def empty_pool(conditions, scorer, level_dbm):
    return pool_of(correct(Frame("", level_dbm), conditions), scorer)


def calls_of(monkeypatch, owner, name):
    calls = []
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(arguments) or original(*arguments))
    return calls
