"""Longitude and latitude, in tables and in GeoJSON."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import locbin
from locbin.formats.plans.scenario import read_plan
from locbin.site.projection import Projection

# At 51.2° north on WGS 84, this many metres make a degree east and a degree north.
ORIGIN = np.array([4.4, 51.2])
DEGREE_M = np.array([69_895.4, 111_252.1])
SENSORS_M = np.array([[1, 1], [11, 1], [1, 7], [11, 7]])
SPOTS_M = np.array([[x, y] for x in (0, 4, 8, 12) for y in (0, 4, 8)])
CORNERS_M = np.array([[0, 0], [12, 0], [12, 8], [0, 8], [0, 0]])


def degrees(xy_m):
    return ORIGIN + np.array(xy_m) / DEGREE_M


def placed(xy_m, **more):
    return pd.DataFrame(degrees(xy_m)[:, ::-1], columns=["Latitude", "lng"]).assign(**more)


def survey(xy_m=SPOTS_M):
    xy_m = np.repeat(xy_m, 3, axis=0)
    level = -45 - 25 * np.log10(1 + np.linalg.norm(xy_m[:, None] - SENSORS_M, axis=2))
    level += np.random.default_rng(0).normal(0, 0.3, level.shape)
    return placed(xy_m, **dict(zip("abcd", level.T.round(1), strict=True)))


def plan(corners, crs=None, more=(), **unit):
    geometry = {"type": "Polygon", "coordinates": [corners.tolist()]}
    features = [{"type": "Feature", "properties": {"name": "Hall"}, "geometry": geometry} | unit, *more]
    named = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    Path("plan.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features} | named))
    return "plan.geojson"


def test_the_projection_agrees_with_a_geodesic_and_turns_back():
    projection = Projection(4.4, 51.2)
    a_kilometre_at_30_degrees = np.array([4.4071547465, 51.2077841269])
    xy_m = projection.to_metres(a_kilometre_at_30_degrees)
    assert xy_m == pytest.approx([500, 866.0254], abs=1e-3)
    assert projection.to_degrees(xy_m) == pytest.approx(a_kilometre_at_30_degrees, abs=1e-9)


def test_a_model_keeps_its_projection_through_saving_updating_and_learning():
    locbin.train(survey(), sensors=placed(SENSORS_M[:3], sensor=list("abc"))).save("model.locbin")
    model = locbin.load("model.locbin").update(survey([[6, 2]]))
    model = model.learn(sensors=placed(SENSORS_M[3:], sensor="d")).learn(reset=True)
    assert np.allclose(model.sensors()[["x", "y"]][:3], SENSORS_M[:3] - 1, atol=0.01)
    found = model.locate(survey([[6, 2], [12, 8]]), targets=1)
    assert list(found)[-4:-1] == ["count_probability", "lon", "lat"]
    assert np.allclose(found[["lon", "lat"]][::3], degrees([[6, 2], [12, 8]]), rtol=0, atol=2e-6)


@pytest.mark.parametrize("out", ["found.csv", "found.jsonl"])
def test_a_truth_in_degrees_is_scored_in_metres_with_or_without_the_model(out):
    model = locbin.train(survey())
    model.locate(survey()[9:], targets=1, out=out)
    truth = survey(SPOTS_M + np.array([3, 0]))[9:]
    for given in (None, model):
        assert locbin.evaluate(out, truth, model=given)["error_p50_m"] == pytest.approx(3, abs=0.02)


def test_sensors_in_degrees_make_a_model_without_a_survey():
    model = locbin.train(no_survey=True, sensors=placed(SENSORS_M, sensor=list("abcd")))
    found = model.learn(sensors=placed([[6, 4]], sensor="e")).locate(survey([[2, 2]]), targets=1)
    assert np.abs((found[["lon", "lat"]] - degrees([2, 2])) * DEGREE_M).max(axis=None) < 2


def test_degrees_under_x_and_y_are_refused_until_it_is_said_which_is_which():
    rows = survey().rename(columns={"Latitude": "x", "lng": "y"})
    with pytest.raises(locbin.LocbinError, match='degrees.*rename={"x": "lat", "y": "lon"}'):
        locbin.train(rows)
    cells = locbin.train(rows, read=locbin.ReadOptions(rename={"x": "lat", "y": "lon"})).cells()
    assert np.ptp(cells[["x", "y"]].to_numpy(), axis=0) == pytest.approx([12, 8], abs=0.01)


def test_metres_and_degrees_are_not_mixed():
    in_metres = survey().assign(lng=np.repeat(SPOTS_M[:, 0], 3), Latitude=np.repeat(SPOTS_M[:, 1], 3))
    with pytest.raises(locbin.LocbinError, match=r"plan\.geojson is in degrees"):
        locbin.train(in_metres, plan=plan(degrees(CORNERS_M)))
    with pytest.raises(locbin.LocbinError, match=r"plan\.geojson is in metres"):
        locbin.train(survey(), plan=plan(CORNERS_M))
    with pytest.raises(locbin.LocbinError, match="the model is in metres"):
        locbin.train(in_metres).update(survey())


def test_imdf_gives_rooms_and_floors():
    point = {"type": "Point", "coordinates": degrees([2, 2]).tolist()}
    fountain = {"feature_type": "amenity", "properties": {"name": {"en": "Fountain"}}, "geometry": point}
    level = {"id": "L1", "feature_type": "level", "properties": {"ordinal": 2}, "geometry": None}
    Path("level.geojson").write_text(json.dumps({"features": [level]}))
    unit = {"feature_type": "unit", "properties": {"name": {"nl": "Hal", "en": "Hall"}, "level_id": "L1"}}
    file = plan(degrees(CORNERS_M), more=[fountain], **unit)
    found = locbin.train(survey(), plan=file).locate(survey([[4, 4]]), targets=1)
    assert found[["room", "floor"]].values.tolist()[0] == ["Hall", 2] and not len(read_plan(file).sensors)


def web_mercator(lon_lat):
    lon, lat = np.radians(lon_lat).T
    return 6_378_137 * np.column_stack([lon, np.log(np.tan(np.pi / 4 + lat / 2))])


@pytest.mark.parametrize(
    ("crs", "corners"),
    [
        ("urn:ogc:def:crs:OGC:1.3:CRS84", degrees(CORNERS_M)),
        ("EPSG:3857", web_mercator(degrees(CORNERS_M))),
        ("urn:ogc:def:crs:EPSG::2263", 987_000 + CORNERS_M * 3937 / 1200),
        ("http://www.opengis.net/def/crs/EPSG/0/32631", 600_000 + CORNERS_M),
    ],
)
def test_a_crs_is_honoured(crs, corners):
    west, south, east, north = read_plan(plan(corners, crs)).plan.rooms[0].shape.bounds
    assert (east - west, north - south) == pytest.approx((12, 8), abs=0.01)


@pytest.mark.parametrize(("crs", "corners"), [("EPSG:99999", CORNERS_M), ("EPSG:4326", CORNERS_M)])
def test_a_crs_that_is_unknown_or_untrue_is_refused_by_name(crs, corners):
    with pytest.raises(locbin.LocbinError, match=crs):
        read_plan(plan(corners, crs))


def test_a_survey_recorded_on_a_plan_in_degrees_trains_on_it():
    rows = "".join(f"{i},{i},Hall,{i + 1},2,,a,{-50 - 9 * i}\n" for i in range(3))
    Path("recorded.csv").write_text("frame,time,cell,x,y,floor,sensor,rssi\n" + rows)
    model = locbin.train("recorded.csv", plan=plan(degrees(CORNERS_M)))
    assert model.locate(pd.DataFrame({"a": [-59]}), targets=1)["lat"][0] == pytest.approx(
        degrees([2, 2])[1], abs=2e-6
    )
