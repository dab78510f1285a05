"""What each subcommand does."""

import dataclasses
from collections import Counter
from itertools import count
from pathlib import Path
from typing import Any

from revenv._errors import InputError
from revenv._instance_files import instance_table, template
from revenv._output import make_folder, to_json, user_path, write_atomically
from revenv._registry import ENV_IDS, as_problem
from revenv.agents import pretrained, train
from revenv.agents._settings import fitting_algorithms
from revenv.baselines import evaluate, policies, solve
from revenv.experiments import _arguments as arguments
from revenv.experiments._figures import best_name, image_kind, policy_figure, save
from revenv.experiments._policy_table import policy_csv
from revenv.experiments._printing import (
    as_text,
    print_json,
    print_scores,
    print_table,
    printing_to_stderr,
    say,
)
from revenv.experiments._reproduce import PAPERS, reproduce
from revenv.experiments._runs import hardware, slug
from revenv.experiments._sweep import benchmark
from revenv.experiments._views import policy_panels


def _problem(options: Any) -> Any:
    return as_problem(options.env, **arguments.pairs(options.set))


def run_list(options: Any) -> None:
    entries = [
        {
            "id": problem.id,
            "observation_space": str(problem._observation_space()),
            "action_space": str(problem._action_space()),
            "algorithms": fitting_algorithms(problem),
            "description": type(problem).__doc__,
        }
        for problem in map(as_problem, ENV_IDS)
    ]
    if options.json:
        print_json(entries)
        return
    print_table(
        "", ("id", "problem"), [(each["id"], each["description"]) for each in entries], text=2
    )


def run_solve(options: Any) -> None:
    problem = _problem(options)
    if options.template:
        if options.out or options.plot is not None:
            raise InputError("--template only prints. Leave out --out and --plot, and use > FILE.")
        print(to_json(instance_table(problem)) if options.json else template(problem), end="")
        return
    if options.out and Path(options.out).suffix.lower() != ".csv":
        raise InputError(f"--out {options.out}: the policy is a CSV table. End the name in .csv.")
    plot = None if options.plot is None else Path(options.plot or "policy.png")
    if plot:
        image_kind(plot)
    best = solve(problem)
    if options.out:
        write_atomically(Path(options.out), policy_csv(best))
        say(f"Wrote the {best_name(best.exact)} policy to {options.out}")
    if plot:
        save(policy_figure([(best_name(best.exact), policy_panels(best, best.policy, True))]), plot)
        say(f"Drew the {best_name(best.exact)} policy in {plot}")
    if options.json:
        print_json(best.summary())
        return
    rows = [(name, as_text(value)) for name, value in best.summary().items() if value is not None]
    print_table("", rows[0], rows[1:], text=2)


def run_train(options: Any) -> None:
    problem = _problem(options)
    stem = f"runs/{type(problem).__name__}-{slug(options.agent)}-{options.seed}"
    names = (stem if copy == 1 else f"{stem}-{copy}" for copy in count(1))
    folder = user_path(options.out or next(name for name in names if not Path(name).exists()))
    make_folder(folder if folder.exists() else folder.parent)  # Find out now if it cannot be saved.
    settings = {"steps": options.steps, "hyperparameters": arguments.hyperparameters(options)}
    agent = train(problem, options.agent, options.seed, tensorboard=options.tensorboard, **settings)
    agent.save(folder)
    say(f"Saved the agent in {folder}")
    try:
        score = dataclasses.asdict(evaluate(problem, agent))
    except InputError as error:  # Such as an instance too large to solve. The agent is still good.
        say(f"It cannot be scored: {error}")
        score = {}
    if options.json:
        print_json({"env": problem.id, "folder": str(folder), **score})
    elif score:
        print_scores(problem.id, [(options.agent, score)])


def run_evaluate(options: Any) -> None:
    problem = _problem(options)
    with printing_to_stderr():
        if options.policy is not None:
            players = {options.policy: arguments.named_policy(problem, options.policy)}
        else:
            players = dict(policies(problem))
            if problem == type(problem)():
                players["pretrained"] = pretrained(problem)
        settings = {"seed": options.seed, "episodes": options.episodes, "method": options.method}
        scores = {
            n: dataclasses.asdict(evaluate(problem, p, **settings)) for n, p in players.items()
        }
    if options.json:
        rows = [{"env": problem.id, "policy": name, **score} for name, score in scores.items()]
        print_json(rows if options.policy is None else rows[0])
    else:
        print_scores(problem.id, scores.items(), risk=hasattr(problem, "uncertainty"))


def run_benchmark(options: Any) -> int:
    problems = options.envs or None
    parameters = arguments.pairs(options.set)
    for env in problems or ENV_IDS:  # Checked here, as --set seeds=3 would clash with an argument.
        as_problem(env, **parameters)
    results = benchmark(
        problems,
        [name.strip() for name in options.agent.split(",")],
        options.seeds,
        hyperparameters=arguments.hyperparameters(options),
        **{
            name: getattr(options, name)
            for name in ("out", "jobs", "scheduler", "steps", "episodes")
        },
        **parameters,
    )
    rows = results.rows()
    if options.json:
        print_json(
            {"rows": rows, "leaderboard": results.leaderboard(), "overall": results.overall()}
        )
    for env in () if options.json else dict.fromkeys(row["env"] for row in rows):
        done = [row for row in rows if row["env"] == env and not row["error"]]
        names = [row["agent"] + f", seed {row['seed']}" * (row["seed"] is not None) for row in done]
        print_scores(env, zip(names, done, strict=True))
    for row in (row for row in rows if row["error"]):
        seed = f", seed {row['seed']}" * (row["seed"] is not None)
        say(f"FAILED: {row['env']}, {row['agent'] or 'baselines'}{seed}: {row['error']}")
    say(f"Report: {Path(options.out, 'report.html')}   Policy maps: {Path(options.out, 'figures')}")
    return int(bool(results.failures))


def run_reproduce(options: Any) -> int:
    found = reproduce(options.paper, out=options.out)
    if options.json:
        print_json({n: list(map(dataclasses.asdict, rows)) for n, rows in found.items()})
    for name, findings in () if options.json else found.items():
        reasons = list(dict.fromkeys(each.why for each in findings if each.why))
        rows = []
        for each in findings:
            ours = f"{each.ours:.2f} ± {each.stderr:.3f}" if each.stderr else as_text(each.ours)
            verdict = each.verdict + (f" [{reasons.index(each.why) + 1}]" if each.why else "")
            paper = "none" if each.paper is None else as_text(each.paper)
            rows.append((each.source, each.item, paper, ours, "FAILED: " * each.failed + verdict))
        print_table(PAPERS[name], ("source", "item", "paper", "ours", "verdict"), rows, text=2)
        for index, reason in enumerate(reasons, start=1):
            print(f"[{index}] {reason}")
        print(", ".join(f"{v}: {n}" for v, n in Counter(f.verdict for f in findings).items()), "\n")
    say(f"Figures: {options.out}")
    return int(any(each.failed for findings in found.values() for each in findings))


def run_speed(options: Any) -> None:
    from revenv.experiments._speed import measure_speed

    found = measure_speed(progress=True)
    if options.json:
        print_json({"hardware": hardware(), "measurements": list(map(dataclasses.asdict, found))})
        return
    rows = [
        (
            each.name,
            each.detail,
            "" if each.result is None else f"{each.result:.3g} {each.unit}",
            ""
            if each.target is None
            else f"{'at least' if each.unit == 'x' else 'at most'} {each.target:g}",
            {True: "met", False: "MISSED", None: ""}[each.met],
        )
        for each in found
    ]
    print_table(hardware(), ("measurement", "detail", "result", "target", ""), rows, text=2)
