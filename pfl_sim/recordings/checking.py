"""The fourth stage: warns of everything in the findings that their owner should look at."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from pfl_sim.errors import quoted, warn
from pfl_sim.inference.methods import Method
from pfl_sim.inference.paper.arrivals.settings import warn_of_idle_settings
from pfl_sim.recordings.calibration.fit import Fitted
from pfl_sim.recordings.calibration.region import is_level
from pfl_sim.recordings.calibration.trials import MOST_NOISE
from pfl_sim.recordings.durations import duration
from pfl_sim.recordings.estimating import Findings
from pfl_sim.recordings.flags import FLAGS, directions_fixed, fits_mirrored
from pfl_sim.recordings.inputs import DelayRows

_MANY_LEFT = 0.25  # of the measurements: the most that may be wrong peaks
_FEW_SPARE = 5  # below this, Student's interval is over 1.4 times the Gaussian's
_MOST_NAMED = 8  # receivers, each in a warning of its own


def check(findings: Findings) -> Findings:
    """Sources whose noise is far above the stated one come back flagged `misfit`."""
    fitted = findings.fitted
    check_fit(fitted, any_source=len(findings.sources.positions) > 0)
    _warn_about_flags(findings)
    _warn_about_withheld(findings)
    _warn_about_empty_frames(findings)
    _warn_about_leftovers(findings)
    _warn_about_method(findings)
    if fitted.fitting_noise is None:
        return findings
    flags = findings.sources.flags | [name == "misfit" for name in FLAGS]
    return replace(findings, sources=findings.sources._replace(flags=flags))


def check_fit(fitted: Fitted, any_source: bool = True) -> None:
    """The warnings that hold for the recording as a whole."""
    _warn_about_settings(fitted)
    _warn_about_geometry(fitted)
    _warn_about_noise(fitted, any_source)
    _warn_about_faults(fitted)
    _warn_about_what_was_asked(fitted)


def faults(fitted: Fitted) -> dict[int | None, str]:
    """A sentence for each receiver that is steadily off, and under None for the whole array."""
    request, diagnosis = fitted.request, fitted.diagnosis
    stated, said = request.array(fitted.model.array.space), defaultdict(list)
    for correction, values in diagnosis.fitted.values.items():
        rivals = " or ".join(rival.cause for rival in diagnosis.rivals.get(correction, ()))
        applied = correction in fitted.model.corrections.values
        for receiver in diagnosis.blamed[correction]:
            finding, warning = correction.describe(values, receiver, stated, request.site)
            if rivals:
                subject = "the array is" if receiver is None else "is"
                verdict = "is corrected, though" if applied else "is not corrected, as"
                warning = f"{subject} steadily off. That {verdict} these sources cannot tell {finding} from {rivals}"
            elif correction.option in request.options.fit:
                warning = "" if receiver is None else f"has {finding}, which was corrected"
            if warning:
                said[receiver].append(warning)
    for receiver, share in diagnosis.outvoted.items():
        said[receiver].append(
            f"disagrees with the others for {share:.0%} of the sources; check its position and its clock"
        )
    for receiver, late in diagnosis.strays.items():
        if late is not None and abs(late) > stated.crossing:  # no other fault could do that
            said[receiver] = [_far_off_clock(late)]
        elif receiver not in said:
            said[receiver] = ["has many arrivals, but hardly any that fits a source; check its position and its clock"]
    if diagnosis.unexplained:
        said[None].append(
            "the residuals follow a pattern that no clock, position, speed or wind removes, so the positions found "
            "may be wrong. Check the receivers' coordinates and their unit, and the speed"
        )
    return {receiver: "; and ".join(sentences) for receiver, sentences in said.items()}


def _far_off_clock(late: float) -> str:
    way, remedy = ("late", "take that off") if late > 0 else ("early", "add that to")
    hours = f" (about {abs(late) / 3600:.3g} h: is its time zone wrong?)" * (abs(late) >= 1799)
    return (
        f"has a clock that is {abs(late):.4f} s {way}{hours}. That is too far to be corrected, so its arrivals were "
        f"not used; {remedy} its times"
    )


def _warn_about_faults(fitted: Fitted) -> None:
    names, said = fitted.request.site.receivers.names, faults(fitted)
    receivers = sorted(receiver for receiver in said if receiver is not None)
    for receiver in receivers[:_MOST_NAMED]:
        warn(f"receiver {quoted(names[receiver])} {said[receiver]}")
    if rest := receivers[_MOST_NAMED:]:
        warn(f"{len(rest)} more receivers are steadily off: {', '.join(quoted(names[r]) for r in rest)}")
    if None in said:
        warn(said[None])


def _warn_about_what_was_asked(fitted: Fitted) -> None:
    asked = fitted.request.options.fit
    if any(fitted.request.site.receivers.position_stds or ()) and "positions" not in asked:
        warn(
            "the receivers have a position_std, but their positions are taken as exact; give --fit positions to use it"
        )
    if asked and not fitted.spare:
        warn(
            f"--fit {','.join(asked)}: these {fitted.request.noun}s cannot show that. It takes sources in several "
            f"places, each heard by {fitted.model.array.unknowns + 1} receivers or more"
        )


def _warn_about_settings(fitted: Fitted) -> None:
    method = fitted.request.method
    if fitted.model.timed:
        warn_of_idle_settings(method)
        if method.expected_sources != Method(name=method.name).expected_sources:
            warn("the rate of sources is fitted to arrival times, so method.expected_sources is ignored")


def _warn_about_noise(fitted: Fitted, any_source: bool) -> None:
    noise, stated, array = fitted.noise_std, fitted.request.options.noise_std, fitted.model.array
    wrong = "the speed, the receivers' positions or clocks, or the region are wrong, and so are the positions found"
    if stated and fitted.fitting_noise:
        used = "use that noise" if fitted.noise_origin == "raised" else "may lack sources"
        warn(
            f"the residuals are {fitted.fitting_noise / stated:.1f} times the stated noise, or "
            f"{fitted.fitting_noise:.3g} s, so the results {used} and are flagged `misfit`. If the "
            f"{fitted.request.noun}s are that noisy, leave --noise-std out. If not, then {wrong}"
        )
    elif stated and noise * array.speed > array.aperture:
        warn(f"the noise amounts to {noise * array.speed:.3g} m, more than the longest baseline; is it in seconds?")
    elif fitted.noise_origin == "assumed" and any_source:
        warn(
            "too few measurements are to spare to show the noise, or to check the positions. The "
            f"standard deviations assume {duration(noise)}; give --noise-std"
        )
    elif fitted.noise_origin == "fitted" and fitted.model.noise_std > MOST_NOISE * array.crossing:
        warn(
            f"the noise that fits, {duration(noise)}, is {noise / array.crossing:.1%} of the time that a wave takes to "
            f"cross the array. If the {fitted.request.noun}s are not that noisy, then {wrong}"
        )
    elif fitted.noise_origin == "fitted" and fitted.spare < _FEW_SPARE:
        warn(
            f"the noise was fitted to only {fitted.spare} spare {fitted.request.noun}s, so the standard deviations are "
            f"{fitted.widening**0.5:.2g} times wider to allow for that; give --noise-std if you know it"
        )


def _warn_about_geometry(fitted: Fitted) -> None:
    model, request = fitted.model, fitted.request
    region = model.array.space.region
    if request.space is None and not region.free[2] and request.site.receivers.has_height:
        cause = (
            "these receivers cannot tell it"
            if is_level(request.site)
            else "the array is flat, and no other fits better"
        )
        warn(
            f"every source was taken to be at the receivers' median height, {region.lower[2]:.6g} m, since {cause}. "
            "If they are not, give --region"
        )
    points = region.lower + region.sides * np.random.default_rng(0).random((64, 3))
    weights = np.full(model.across(model.array.ranges(points)).shape, model.noise_std**-2)
    if (fixed := directions_fixed(model, points[:8], weights[:8]).max()) < region.dimension:
        warn(
            f"too few independent pairs of receivers to fix a position: they determine {fixed} of {region.dimension} "
            "coordinates. Add receivers off the array's line, or fix a coordinate with equal bounds in --region"
        )
        return
    far_apart = (
        np.linalg.norm(model.array.plane.mirror(points) - points, axis=1) > 0.1 * region.sides[region.free].min()
    )
    if (fits_mirrored(model, points, weights) & far_apart).mean() > 0.05 and model.noise_std < model.array.crossing:
        warn(
            "the array is flat and the region lies on both sides of it, so a source has a mirror solution that "
            "fits as well. Limit --region to one side"
        )


def _warn_about_flags(findings: Findings) -> None:
    sources, request = findings.sources, findings.fitted.request
    for (flag, meaning), flagged in zip(FLAGS.items(), sources.flags.T, strict=True):
        if flagged.any():
            first = quoted(request.rows.frames[sources.frame_of[flagged.argmax()]])
            where = "" if request.is_stream else f" (first in frame {first})"
            warn(f"{flagged.sum()} of {len(flagged)} sources, flagged `{flag}`, {meaning}{where}")


def _warn_about_withheld(findings: Findings) -> None:
    request = findings.fitted.request
    if findings.withheld:
        where = "" if request.is_stream else f" (first in frame {quoted(request.rows.frames[min(findings.withheld)])})"
        warn(
            f"{sum(findings.withheld.values())} more sources are left out, as the {request.noun}s are too crowded for "
            f"a second search to find them again{where}. Real ones are probably missing. More receivers, fewer false "
            f"{request.noun}s or a smaller --region would help"
        )


def _warn_about_method(findings: Findings) -> None:
    """The fit was made with PFL-R, which shows what there was to find."""
    fitted, method = findings.fitted, findings.fitted.request.method
    failed = findings.sources.flags[:, [name in ("unfixed", "misfit") for name in FLAGS]].any(axis=1)
    share = np.append(~failed, False)[findings.source_of].sum() / max(len(findings.source_of), 1)
    if not method.kind.refined and share < 0.75 * fitted.explained:
        warn(
            f"{method.name} gave {share:.0%} of the {fitted.request.noun}s to a sound source, where PFL-R gives "
            f"{fitted.explained:.0%}. Its defaults suit the paper's scenario; try more samples, or --set schedule=auto"
        )


def _warn_about_leftovers(findings: Findings) -> None:
    """Where each sensor gives one measurement a frame, they are meant to be of one source, and should fit it."""
    request = findings.fitted.request
    rows, located = request.rows, np.isin(request.rows.frame_of, findings.sources.frame_of) & request.used
    sensor_of = rows.sensor_of if isinstance(rows, DelayRows) else rows.receiver_of
    slots = len(np.unique((rows.frame_of * (sensor_of.max(initial=0) + 1) + sensor_of)[located]))
    left = int((findings.source_of[located] < 0).sum())
    if slots == located.sum() and left > _MANY_LEFT * slots and not faults(findings.fitted):
        warn(
            f"{left} of the {slots} {request.noun}s in frames that have a source do not fit it. If they should, check "
            "the receivers' names, positions and clocks; --assignments shows which they are"
        )


def _warn_about_empty_frames(findings: Findings) -> None:
    request, model = findings.fitted.request, findings.fitted.model
    rows, frames = request.rows, len(request.rows.frames)
    counts = np.bincount(rows.frame_of, minlength=frames)
    empty = (counts > 0) & (np.bincount(findings.sources.frame_of, minlength=frames) == 0)
    if not len(rows.frame_of):
        warn(f"{rows.table.source}: every {request.noun} is empty, so there is nothing to locate")
    if not empty.any():
        return
    heard = rows.pairs[rows.sensor_of] if isinstance(rows, DelayRows) else rows.receiver_of[:, None]
    codes = np.unique(rows.frame_of[:, None] * len(model.array.receivers) + heard)
    needed = model.array.space.region.dimension + 1
    too_few = int((empty & (np.bincount(codes // len(model.array.receivers), minlength=frames) < needed)).sum())
    first, plural = quoted(rows.frames[empty.argmax()]), f"{request.noun}s"
    found = f"{empty.sum()} of {frames} frames (first {first}) have {plural} but no source"
    found = "the stream has no source" if request.is_stream else found
    found += f", so {counts[empty].sum()} {f'{plural} are' if counts[empty].sum() > 1 else 'is'} unexplained"
    if too_few:
        found += f". Of those frames, {too_few} had fewer than the {needed} receivers that fix a position"
    if too_few < empty.sum():
        stated = [name for name in ("noise_std", "p_d", "clutter_mean") if getattr(request.options, name) is not None]
        found += (
            f". If {'the rest' if too_few else 'they'} should have sources, check the receivers' names and positions "
            "(are two swapped?), their clocks, the speed, the unit of time and the region"
        )
        if stated:
            found += f", or leave {' and '.join('--' + name.replace('_', '-') for name in stated)} to be fitted"
    warn(found)
