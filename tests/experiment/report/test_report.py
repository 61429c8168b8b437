"""`occupancy-report` and `occupancy.read_runs`, on folders with made-up regret."""

import itertools
import json
import re
from pathlib import Path

import matplotlib.figure
import numpy as np
import pandas
import pytest
import torch
from matplotlib.image import imread
from scipy import stats

import occupancy
from occupancy.experiment.report._cells import cells_of
from occupancy.experiment.report._command import main
from occupancy.experiment.report._figures import Style, figures_of
from occupancy.experiment.report._findings import trends_of
from occupancy.experiment.report._runs import find_runs
from occupancy.experiment.storage._format import write_record, write_result

MEASURES = ("regret", "regret_upper", "cumulative_loss", "dynamic_regret", "uniform_regret")
NOISE = np.random.default_rng(0).normal(size=(8, 6))


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes a finished run with this final regret for each seed."""
    monkeypatch.chdir(tmp_path)
    numbers = itertools.count()

    def write(final, varied=(), *, seed=0, doubt=0.0, corruption=0.0, extra=None, **record):
        folder = Path("sweep", str(next(numbers)))
        folder.mkdir(parents=True)
        settings = {"env": "decoy", "adversary": "front", "agent": "a", "episodes": 100}
        settings |= {f"{group}._target_": "x" for group in ("env", "adversary", "agent")}
        settings |= {"seed": seed, **dict(varied)}
        notes = {"fingerprints": {}, "overrides": [], "derived": [], **record}
        write_record(folder / "settings.json", {"settings": settings, **notes})
        regret = torch.linspace(0.25, 1, 4)[:, None] * torch.tensor(final, dtype=torch.float64)
        measures = dict.fromkeys(MEASURES, regret) | {"regret_upper": regret + doubt}
        measures |= dict.fromkeys(extra or (), regret)
        summary = {
            "preset": settings.get("agent.preset"),
            "episodes": settings["episodes"],
            "seeds": list(range(seed, seed + len(final))),
            "corruption_exact": True,
            "instance_per_seed": {"corruption": [corruption] * len(final)},
            "comparator": {"exact": doubt == 0},
            "attacked": [[0, 30]],
            "warnings": [],
            "versions": {"occupancy": "0.1.0"},
        }
        episodes = torch.arange(1, 5) * settings["episodes"] // 4
        write_result(folder, occupancy.Result(summary, episodes, measures, torch.zeros(1)))
        return folder

    return write


def cells():
    return cells_of(find_runs([Path("sweep")])[0])


def report(*options):
    main(["sweep", *options])
    return pandas.read_csv("sweep/report/table.csv")


def fits():
    report()
    return pandas.read_csv("sweep/report/fits.csv").itertuples()


@pytest.mark.usefixtures("no_plots")
def test_means_intervals_and_paired_differences(write):
    first, second = 50 + NOISE[0], 60 + NOISE[0] + NOISE[1] / 10
    write(first)
    write(second[1:], {"agent": "b"}, seed=1)
    a, b = report().itertuples()
    low, high = stats.t.interval(0.95, 5, first.mean(), stats.sem(first))
    assert (a.regret - a.regret_margin, a.regret + a.regret_margin) == pytest.approx((low, high))
    low, high = stats.ttest_rel(second[1:], first[1:]).confidence_interval()
    assert (b.difference, b.difference_margin) == pytest.approx(
        ((low + high) / 2, (high - low) / 2)
    )
    assert report("--reference", "b").difference[0] == pytest.approx(-b.difference)


@pytest.mark.usefixtures("no_plots")
def test_only_seeds_are_pooled(write, capsys):
    path = {"env.path": "m.csv"}
    write([1.0, 2.0], path, fingerprints={"env.path": "one"})
    write([2.0, 6.0], {"env.path": "copy.csv"}, seed=1, fingerprints={"env.path": "one"})
    write([9.0], path, fingerprints={"env.path": "two"})
    write([7.0], path | {"agent.rate": 2}, fingerprints={"env.path": "one"})
    write([5.0], path, fingerprints={"env.path": "one", "agent.module mine": "edited"})
    table = report()
    assert sorted(zip(table.regret, table.seeds, strict=True)) == [(3, 3), (5, 1), (7, 1), (9, 1)]
    assert not table.duplicated(["scenario", "learner"]).any()
    assert capsys.readouterr().out.count("run more than once count once") == 1


def test_labels_name_what_varied_and_no_more(write):
    learners = [
        {"agent": "a", "agent.preset": "paper", "agent.rate": 1, "agent.own": 1},
        {"agent": "a", "agent.preset": "paper", "agent.rate": 2, "agent.own": 1},
        {"agent": "b", "agent.own": 2},
    ]
    envs = [{"env": "decoy", "env.horizon": 3}, {"env": "river", "env.horizon": 20}]
    for learner, env, episodes in itertools.product(learners, envs, (100, 200)):
        length = {"episodes": episodes, "adversary.episodes": episodes // 10}
        write([1.0], learner | env | length, derived=["adversary.episodes"])
    labels = occupancy.read_runs("sweep").drop_duplicates("run")
    assert set(labels.learner) == {"a (paper) rate=1", "a (paper) rate=2", "b"}
    assert labels.scenario.iloc[3] == "river, adversary front, episodes=200"
    assert [trend.key for trend in trends_of(cells())] == ["episodes"] * 6 + ["agent.rate"] * 4


@pytest.mark.usefixtures("no_plots")
def test_slope_and_exponent_with_their_intervals(write):
    x = np.array([100, 400, 1600, 6400])
    finals = 3 * np.sqrt(x)[:, None] * (1 + NOISE[:4] / 50)
    for attacked, final in zip(x.tolist(), finals, strict=True):
        write(final, {"adversary.episodes": attacked}, corruption=1.8 * attacked)
    by_key, by_corruption = fits()
    slopes = np.polyfit(x, finals, 1)[0]
    assert (by_key.slope, by_key.slope_margin) == pytest.approx(
        (slopes.mean(), stats.t.ppf(0.975, 5) * stats.sem(slopes))
    )
    assert by_corruption.slope == pytest.approx(slopes.mean() / 1.8)
    exponents = np.polyfit(np.log(x), np.log(finals), 1)[0]
    assert abs(by_key.exponent - 0.5) < by_key.exponent_margin
    margin = stats.t.ppf(0.975, 5) * stats.sem(exponents)
    assert by_key.exponent_margin == pytest.approx(margin, rel=0.05)


def test_fitted_lines_are_drawn_and_a_point_at_zero_is_named(write, monkeypatch):
    x, drawn = np.array([0, 100, 400, 1600]), []
    for attacked in x.tolist():
        write([7 + 3 * attacked**0.5] * 2, {"adversary.episodes": attacked})
    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", lambda f, *a, **k: drawn.append(f))
    (fit,) = fits()
    assert (fit.points, fit.exponent_points) == (4, 3)
    linear, logarithmic = next(f.axes for f in drawn if f.axes[0].get_legend())
    y = 7 + 3 * np.sqrt(x)
    line = np.polyfit(np.log(x[1:]), np.log(y[1:]), 1)
    assert linear.lines[-1].get_ydata() == pytest.approx(np.polyval(np.polyfit(x, y, 1), x))
    assert logarithmic.lines[-1].get_ydata() == pytest.approx(
        np.exp(np.polyval(line, np.log(x[1:])))
    )
    (text,) = (text.get_text() for text in logarithmic.get_legend().get_texts())
    assert text.startswith(f"slope {line[0]:.2f}") and text.endswith("(3 points)")
    assert logarithmic.get_title("right").endswith("x = 0") and not linear.get_title("right")


def test_an_agent_keeps_its_colour(write):
    for env, names in (("one", "abc"), ("two", "cb")):
        for name in names:
            write([1.0, 2.0], {"env": env, "agent": name})
    first, second = (
        {curve.label: curve[3:6] for curve in figure.plot.curves}
        for figure in figures_of(cells(), [], ["regret"], Style())
    )
    assert len(set(first.values())) == 3 and second.items() <= first.items()


def test_names_stay_text_and_ranges_and_problems_are_shown(write, capsys):
    name = r"=<script>$\bad{$&%_"
    write([10.0, 12.0], {"agent": name}, doubt=3.0, extra=["weight_0", "weight_9"])
    (write([1.0]) / "summary.json").unlink()
    (write([1.0]) / "regret.csv").write_text("episode,seed\n")
    failed = write([1.0], overrides=["agent=<b>"])
    (failed / "summary.json").unlink()
    write_record(failed / "failure.json", {"cause": "<i>its cause"})
    assert report().learner.tolist() == [f"'{name}"]

    page, latex = (Path("sweep/report", file).read_text() for file in ("report.html", "table.tex"))
    assert not any(markup in page for markup in ("<script", "<b>", "<i>", "http"))
    assert page.count('src="data:image/png;base64,') == 2
    assert r"=\textless{}script\textgreater{}\$\textbackslash{}bad\{\$\&\%\_ &" in latex
    terminal = capsys.readouterr().out
    assert "11.00 to 14.00" in terminal and all("11.0 to 14.0" in text for text in (page, latex))
    for problem in ("unfinished: sweep/1", "unreadable: sweep/2", "failed: sweep/3", "its cause"):
        assert problem in terminal and problem in page
    for figure in ("regret", "weights"):
        assert Path("sweep/report", f"{figure}.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.usefixtures("no_plots")
def test_other_measures_and_stale_figures(write):
    write([1.0, 2.0], extra=["set_width"])
    report("--measure", "set_width")
    assert Path("sweep/report/set_width.png").exists()
    report()
    assert not Path("sweep/report/set_width.png").exists()
    with pytest.raises(SystemExit, match=r"no run has recorded 'speed'.*set_width"):
        report("--measure", "speed")
    with pytest.raises(SystemExit, match="absent is not a folder"):
        main(["absent"])


def test_a_sweep_loads_as_a_tidy_frame(write):
    write([4.0, 8.0], {"agent.rate": 0.5}, seed=3, extra=["epoch"])
    newer = write([1.0]) / "summary.json"
    newer.write_text(json.dumps({"format_version": 2}))
    write([12.0], {"agent": "b"})
    with pytest.warns(UserWarning, match="format version 2"):
        frame = occupancy.read_runs("sweep", "sweep/0")
    assert len(frame) == 4 * 3 and not frame.duplicated(["run", "seed", "episode"]).any()
    assert frame.set_index(["agent", "seed", "episode"]).regret["a", 4, 50] == 4.0
    assert frame["agent.rate"].isna().sum() == frame.epoch.isna().sum() == 4


def test_uniform_play_is_drawn_on_request(write):
    for episodes in (100, 400):
        write([1.0, 2.0], {"episodes": episodes}, doubt=3.0)
    found = cells()
    for run in (run for cell in found for run in cell.runs):
        run.measures["uniform_regret"] = 10 * run.measures["regret"]
    trends = list(trends_of(found))
    assert all(len(f.plot.curves) == 1 for f in figures_of(found, trends, ["regret"], Style()))
    figures = figures_of(found, trends, ["regret"], Style(uniform=True))
    assert len(figures) == 3
    for curve in (figure.plot.curves[-1] for figure in figures):
        assert curve.label == "Uniform play"
        assert curve.values[-1].tolist() == [10, 20] and curve.upper[-1].tolist() == [13, 23]


@pytest.mark.usefixtures("no_plots")
def test_the_latex_table_marks_the_winner_and_those_level_with_it(write):
    write(50 + NOISE[0], {"agent": "ucbvi"})
    write(50.1 + NOISE[0] + NOISE[1], {"agent": "robust_omd", "agent.preset": "paper"})
    write(1500 + NOISE[2], {"agent": "uniform"})
    write(5 + NOISE[3], {"agent": "uniform", "adversary": "none"})
    assert report().leads.tolist() == [True, True, False, False]
    latex = Path("sweep/report/table.tex").read_text()
    rows = {line.split(" & ")[0]: line for line in latex.splitlines() if r"$\pm$" in line}
    assert [name for name, row in rows.items() if "textbf" in row] == [
        "UCBVI",
        "Robust OMD (paper)",
    ]
    assert {len(d) for d in re.findall(r"\d\.(\d+)", "".join(rows.values()))} == {2}
    assert r"Decoy MDP, attack at the start; $T$ = 100, $C^\mathsf{P}$ = 0" in latex
    page = Path("sweep/report/report.html").read_text()
    assert page.index("has the least regret") < page.index("<table")
    assert len(set(re.findall("<figcaption>(.*?)Lines are", page))) == 2 and "C^P" not in page


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize(("regrets", "best", "warns"), [((9, 3, 7), 0.1, 0), ((9, 7, 3), 1, 1)])
def test_a_sweep_of_an_agents_number_names_the_best(write, capsys, regrets, best, warns):
    for rate, regret in zip((0.01, 0.1, 1), regrets, strict=True):
        write(regret + NOISE[0], {"agent.learning_rate": rate})
    (fit,) = fits()
    assert fit.best == best and fit.best_at_edge == warns and np.isnan(fit.exponent)
    terminal = capsys.readouterr().out
    assert (
        f"is best with learning rate η = {best}" in terminal and ("Warnings" in terminal) == warns
    )


@pytest.mark.usefixtures("no_plots")
def test_two_points_get_no_exponent(write):
    for episodes in (100, 400):
        write([episodes / 10] * 2, {"episodes": episodes})
    (fit,) = fits()
    assert np.isnan(fit.exponent) and fit.slope == pytest.approx(0.1)


def test_options_reach_the_figure(write, monkeypatch):
    drawn, save = [], matplotlib.figure.Figure.savefig
    monkeypatch.setattr(
        matplotlib.figure.Figure, "savefig", lambda f, *a, **k: (drawn.append(f), save(f, *a, **k))
    )
    for name in ("ucbvi", "corral", "o_reps"):
        write(1 + 1.3 * NOISE[0], {"agent": name})
    options = ["--agents", "o_reps,ucbvi", "--scale", "log", "--size", "3.3", "2.5", "--title", ""]
    labels = ["--label", r"ucbvi=Ours, $\eta = 1$", "--label", r"regret=$\oops$ in $"]
    assert report(*options, *labels).learner.tolist() == ["o_reps", "ucbvi"]
    (axes,) = drawn[0].axes
    assert drawn[0].get_size_inches().tolist() == [3.3, 2.5] and not drawn[0].get_suptitle()
    assert [t.get_text() for t in drawn[0].legends[0].texts][:2] == ["O-REPS", r"Ours, $\eta = 1$"]
    assert axes.get_ylabel() == r"\$\oops\$ in \$" and axes.get_yscale() == "log"
    assert len({(line.get_marker(), line.get_linestyle()) for line in axes.lines}) == 2
    for band in axes.collections:
        for path in band.get_paths():
            assert path.vertices[:, 1].min() > axes.lines[0].get_ydata().min() / np.e
    with pytest.raises(SystemExit, match="'psrl' is none of"):
        report("--agents", "psrl")


def test_the_overview_gives_shares_the_worst_case_and_the_time(write):
    for env, scale in (("one", 1), ("two", 10)):
        write([10.0 * scale] * 2, {"env": env, "agent": "uniform"})
        folder = write([2.0, 4.0], {"env": env, "agent": "ucbvi"})
        write_record(folder / "time.json", {"seconds": 0.01, "episodes": 100})
    with pytest.raises(SystemExit, match="--measure is for curves"):
        report("--overview", "--measure", "dynamic_regret")
    report("--overview", "--size", "6", "3", "--title", "Ours")
    height, width, _ = imread("sweep/report/overview.png").shape
    assert width == 2 * height
    table = pandas.read_csv("sweep/report/overview.csv")
    assert table.share.tolist() == pytest.approx([0.3, 0.03, 1, 1])
    assert table.worst_share[0] == pytest.approx(0.3) and table.microseconds[0] == pytest.approx(50)
    assert Path("sweep/report/overview.pdf").exists()


def test_the_overview_takes_every_worst_case_over_the_same_scenarios(write, monkeypatch):
    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", lambda *_, **__: None)
    regrets = {
        "uniform": {"a": 10, "b": 10, "c": 10, "d": 10},
        "absent": {"a": 0.1},  # it plays only where all do well
        "partial": {"a": 1, "b": 0.5},
        "steady": {"b": 2, "c": 3, "d": 1},
        "brave": {"a": 9, "b": 1, "c": 2, "d": 1},  # it is not ranked by what `steady` misses
        "poor": {"b": 4, "c": 5, "d": 6},
    }
    for agent, own in regrets.items():
        for env, regret in own.items():
            write([regret] * 2, {"env": env, "agent": agent})
    report("--overview")
    worst = pandas.read_csv("sweep/report/overview.csv").groupby("learner", sort=False).worst_share
    assert list(worst.first().index[:3]) == ["brave", "steady", "poor"]
    assert worst.first().tolist() == pytest.approx([0.2, 0.3, 0.6, 1, np.nan, np.nan], nan_ok=True)
    assert re.search(r"d, [^&]* & worst & a, ", Path("sweep/report/overview.tex").read_text())


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize("key", ["agent", "agent.learning_rate"])
def test_noise_does_not_make_a_poor_learner_level_with_the_best(write, key):
    finals = [100] * 4, [99, 101, 100, 101], [90, 90, 900, 900], [110, 111, 110, 111]
    for value, final in zip("abcd" if key == "agent" else (1, 2, 3, 4), finals, strict=True):
        write(final, {key: value})
    assert report().leads.tolist() == [True, True, False, False]
    page = Path("sweep/report/report.html").read_text()
    assert re.search(r"Level with it: (b|2)\. Too noisy to tell from it: (c|3)\.", page)


@pytest.mark.usefixtures("no_plots")
def test_a_count_of_wins_says_when_a_learner_missed_scenarios(write):
    for env in range(5):
        write([2.0], {"env": str(env), "agent": "ucbvi"})
    write([1.0], {"env": "0", "agent": "psrl"})
    report()
    page = Path("sweep/report/report.html").read_text()
    assert "UCBVI in 4 and PSRL in 1 of the 1 that it played." in page


def test_uniform_play_from_python_serves_against_a_watcher(write, monkeypatch):
    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", lambda *_, **__: None)
    for name, regret in (("Uniform", 8.0), ("UCBVI", 2.0)):
        (write([regret], {"agent": name}) / "attack.npz").touch()
    report("--overview")
    assert pandas.read_csv("sweep/report/overview.csv").share.tolist() == [0.25, 1]


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize(
    ("scenarios", "said"), [(2, "0, attack at the start: UCBVI has"), (5, "goes to UCBVI in 5.")]
)
def test_findings_leave_out_an_option_that_a_scenario_sets(write, scenarios, said):
    for env in range(scenarios):
        write([1.0], {"env": str(env), "agent": "ucbvi", "agent.solve_every": 1 if env else 100})
    report()
    findings = Path("sweep/report/report.html").read_text().partition("<table")[0]
    assert said in findings and "solve every" not in findings


@pytest.mark.usefixtures("no_plots")
def test_findings_name_an_option_in_the_scenario_that_sweeps_it(write):
    for env, widening in (("one", "low"), ("one", "high"), ("two", "low")):
        write([len(widening)], {"env": env, "agent.widening": widening})
    report()
    page = Path("sweep/report/report.html").read_text()
    assert "one, attack at the start: a, widening = low has" in page
    assert "two, attack at the start: a has" in page


def test_a_frame_is_drawn_on_the_callers_axes(write):
    for env, rate in itertools.product(("one", "two"), (1, 2)):
        write([4.0 * rate, 8.0], {"env": env, "agent": "ucbvi", "agent.noise_scale": rate})
    frame, axes = occupancy.read_runs("sweep"), matplotlib.figure.Figure().subplots()
    with pytest.raises(ValueError, match="2 scenarios"):
        occupancy.plot_regret(frame, axes)
    assert occupancy.plot_regret(frame[(frame.env == "one") & (frame.seed == 0)], axes) is axes
    drawn = {line.get_label(): line.get_ydata()[-1] for line in axes.lines}
    assert drawn == {"UCBVI, noise scale = 1": 4, "UCBVI, noise scale = 2": 8}
    assert axes.get_legend().texts[-1].get_text() == "attacked episodes"


def test_a_band_that_holds_zero_is_still_shown_on_a_logarithmic_axis(write):
    final = np.array([1.0, 2.0, 9.0])
    write(final)
    axes = matplotlib.figure.Figure().subplots()
    occupancy.plot_regret(occupancy.read_runs("sweep"), axes, scale="log")
    x, y = axes.collections[0].get_paths()[0].vertices.T
    top = stats.t.interval(0.95, 2, final.mean(), stats.sem(final))[1]
    assert (y[x == 100].min(), y[x == 100].max()) == pytest.approx((2, top))
    assert axes.get_ylim()[0] < y.min() and y.max() < axes.get_ylim()[1]


def test_a_legend_leaves_room_in_a_figure_for_one_column(write):
    for name in ("ensemble", "predictive_omd", "tracking_ucbvi", "ucbvi", "windowed_omd"):
        write([1.0, 2.0], {"agent": name, "agent.preset": "practical"})
    style = Style(size=(3.3, 2.6), scales=[("linear", "linear")], title="")
    figure = figures_of(cells(), [], ["regret"], style)[0].plot._figure()
    figure.draw_without_rendering()
    assert figure.legends[0].get_window_extent().width < figure.bbox.width
    assert figure.axes[0].get_position().height > 0.5


@pytest.mark.usefixtures("no_plots")
def test_a_grid_of_learning_rates_gets_a_logarithmic_axis_and_no_slope(write):
    for rate, regret in ((0.01, 9), (0.1, 3), (1, 7)):
        write(regret + NOISE[0], {"agent.learning_rate": rate})
    report()
    assert "slope" not in Path("sweep/report/fits.tex").read_text()
    found = cells()
    (figure,) = figures_of(found, list(trends_of(found)), [], Style())
    assert figure.plot.scales == [("log", "linear")]
