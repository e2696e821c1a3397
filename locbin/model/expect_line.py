"""What to expect of a site, in words."""

from math import sqrt

from locbin._common.errors import counted, some_of
from locbin.model.tolerance import BAD_FIT, FEWEST_SENSORS, ranging_error_m
from locbin.model.trained import Trained
from locbin.model.validation import MOST_CHECKED_ENTRIES, Validation

# How far levels scatter about the law of path loss on most sites, with nothing learnt.
USUAL_SPREAD_DB = 5.0


def expectation(trained: Trained) -> list[tuple[str, str]]:
    """The first number is the mean error in metres, or without positions the percentage of cells right."""
    validation = trained.validation
    if trained.assumed_cells:
        return [("expect", f"no figure until these rooms are taught: {some_of(trained.assumed_cells)}")]
    if validation is None:
        return [("expect", _unchecked(trained))]
    tested = f"for one target, tested on {counted(validation.frames, 'survey row')} held out of training"
    lines = [("expect", f"{_figures(trained, validation)} ({tested})")]
    single = trained.points.cell[trained.points.windows == 1].tolist()
    if single and not trained.surveys_positions:
        lines.append(
            (
                "unchecked",
                f"these cells have only one row each, so they will often be missed: {some_of(single)}",
            )
        )
    if trained.resolves_spots and not trained.surveys_positions:
        lines.append(("unchecked", "each cell was surveyed from one spot, and `expect` holds only there"))
    if not trained.tuning.shadowing_m:
        lines.append(
            (
                "tracking",
                "did not help on the survey's own walks, so frames are averaged only while a target rests",
            )
        )
    if validation.confusions:
        pairs = (f"{pair.place} and {pair.other} ({pair.share:.0%})" for pair in validation.confusions)
        lines.append(("confused", some_of(pairs)))
    return lines


def of_sums(trained: Trained) -> str:
    """Say how many anonymous targets one frame can tell apart. The first three numbers are percentages."""
    validation = trained.validation
    if validation is None or trained.assumed_cells:
        return "no figure, since no rows of a survey could be held out and added up"
    if trained.columns[-1].power_mw.size > MOST_CHECKED_ENTRIES:
        return "no figure, since counting sums among so many sensors would take too long"
    if not validation.counts_right:
        return "no figure. Train the model again to get one"
    one, two, three = validation.counts_right
    between = " of targets between the surveyed spots" * trained.surveys_positions
    return (
        f"the count is right in {one:.0%} of frames with one target, {two:.0%} with two and {three:.0%} with "
        f"three (for single frames{between}, tested on sums of held-out survey rows)"
    )


def blind_spot(trained: Trained) -> str | None:
    """What the survey lacks, if a target somewhere on the site can only be put somewhere else."""
    way_out = "Survey the rest, or give the sensors' positions"
    if trained.knows_one_place:
        return f"only one place, so every answer is that place and none is `ok`. {way_out}"
    if not trained.surveys_rooms:
        return None
    plan = trained.plan
    known = {plan.label_of(plan.rooms[i]) for i in plan.rooms_holding(trained.columns[-1].places) if i >= 0}
    unknown = [label for label in map(plan.label_of, plan.rooms) if label not in known]
    if not unknown:
        return None
    return f"no rows from {some_of(unknown)}, so a target there is put in another room. {way_out}"


def _figures(trained: Trained, validation: Validation) -> str:
    if validation.mean_error_m is None:
        return (
            f"{validation.right:.0%} of readings in the right {'room' if trained.surveys_rooms else 'cell'}"
        )
    figures = [f"{validation.mean_error_m:.1f} m off on average"]
    if validation.right is not None:
        figures.append(f"the right room in {validation.right:.0%}")
    if len(trained.survey.places.floors) > 1:
        figures.append(f"the right floor in {validation.right_floor:.0%}")
    return ", ".join(figures)


def _unchecked(trained: Trained) -> str:
    if trained.path_loss is None:
        needed = "nine points apart" if trained.surveys_positions else "five rows in each cell"
        return f"no figure. To hold some of this survey out, it needs {needed}"
    scatter_db = trained.path_loss.scatter_db
    # With few sensors, the doubt about the direction adds to that about the distance.
    error_m = ranging_error_m(trained, scatter_db) * sqrt(max(FEWEST_SENSORS / len(trained.sensors), 1))
    text = f"{error_m:.1f} m off on average, roughly. No survey has checked that"
    if scatter_db**2 > BAD_FIT * USUAL_SPREAD_DB**2:
        text += (
            f". The model fits badly: levels lie {scatter_db:.0f} dB from it. Check the sensors' positions, "
            "draw the walls, or survey some points"
        )
    return text
