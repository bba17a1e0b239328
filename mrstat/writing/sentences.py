"""Findings as text. Each says what was found, what it means for the maps, and what to do."""

import itertools

from mrstat.findings import Finding, Verdict

MEANINGS: dict[Verdict, str] = {
    "good": "As far as the data can show, the values hold within their standard deviations.",
    "doubtful": "An assumption or a fault may move the values beyond their standard deviations.",
    "bad": "The model does not explain the data. Do not use the maps.",
}

_POOR = (
    " is poorly determined by this sequence: its noise is {amplification:.0f} times that of an "
    "image, and small errors of the model grow as much. Expect wide error bars. "
)
# A key is a code, or a code and the text of its figure "cause".
_SENTENCES = {
    "no_signal": (
        "No voxel has a signal above the noise, so there are no maps. If there should be, "
        "check the slice's position, the coils and the transmitter."
    ),
    "misfit": (
        "The model leaves {misfit:.1%} of the signal unexplained throughout the slice, which can "
        "move T1 or T2 by {shift:.0%}. Check that this sequence was played, with these flip "
        "angles and times, and look for motion or off-resonance."
    ),
    "misfit_explained": (
        "The model leaves {misfit:.1%} of the signal unexplained throughout the slice, which can "
        "move T1 or T2 by {shift:.0%}. The data fit clearly better if {explanation}. Check that "
        "first."
    ),
    "unexplained_voxels": (
        "The model does not explain {share:.0%} of the voxels, as is usual for fat "
        "and pulsing fluid. The quality map marks them: keep regions clear of them."
    ),
    "at_bound": (
        "{share:.0%} of the voxels are at a bound of the fit, so their values are limits and not "
        "measurements. The quality map marks them. Unless they are fluid or fat, check TR and "
        "the train, or widen the bounds, as with --set fit.t2_max_ms=VALUE."
    ),
    "not_converged": (
        "The fit has not converged in {iterations} iterations, so the maps were still "
        "changing. Raise fit.iterations."
    ),
    "short_t1": (
        "{share:.0%} of the voxels have a T1 below {t1_ms:.0f} ms, where T1 and T2 can be "
        "far off: the scan takes {wait_s:.1f} s to reach the centre of k-space. Shorten TR."
    ),
    "coarse_table": (
        "The signal table is accurate only to {error:.1%} for this sequence, which "
        "mostly biases fluid. Compare with --set fit.model=exact."
    ),
    "t1_poorly_determined": "T1" + _POOR + "An inversion would help.",
    "t2_poorly_determined": "T2" + _POOR + "Larger flip angles or a T2 preparation would help.",
    "few_kspaces": (
        "The scan reads each k-space line only {read:.2g} times, so the maps can be far "
        "off although the residual is small. Use {needed} k-spaces or more."
    ),
    "not_determined sequence": (
        "{quantity} is not determined by this sequence, and was held at {held_ms:.0f} ms. It has "
        "no map, and the proton density keeps some of its weighting. Where it is twice that, "
        "{other} is off by {shift:.0%}. If you know it, give it with --set "
        "initialise.{setting}=VALUE."
    ),
    "not_determined data": (
        "{quantity} is not determined by this scan, given its noise and misfit, and was held at "
        "{held_ms:.0f} ms. It has no map, and the proton density keeps some of its weighting. "
        "Where it is twice that, {other} is off by {shift:.0%}. To map it, play a sequence that "
        "tells more of it, such as one from mrstat sequence."
    ),
    "density_only sequence": (
        "T1 and T2 are not determined by this sequence. They were held fixed, and only "
        "the proton density is exported, with their weighting still in it. To map them, play a "
        "sequence from mrstat sequence."
    ),
    "density_only data": (
        "T1 and T2 are not determined by this scan, given its noise and misfit. They were held "
        "fixed, and only the proton density is exported, with their weighting still in it. Check "
        "the sequence, the coils and the transmitter, or scan with larger voxels."
    ),
    "b0_not_determined": (
        "B0 is not determined by this sequence, and was held at zero. It has no "
        "map. Give a measured one with --b0."
    ),
    "b1_not_determined": "B1 is not determined by this scan, and was held at nominal. Where it is "
    "{uncertainty:.0%} off, T1 or T2 moves by {shift:.0%}. A measured map (--b1) avoids this.",
    "b1_poorly_determined": "B1 is poorly determined: within its uncertainty of {uncertainty:.0%}, "
    "T1 or T2 moves by {shift:.0%}. A measured map (--b1) avoids this.",
    "b1_assumed": (
        "B1 was taken as nominal, but the misfit allows that it is {uncertainty:.0%} off, "
        "which moves T1 or T2 by {shift:.0%}. Leave out --b1 nominal, or give a measured map."
    ),
    "b1_unusual": (
        "The fitted B1 is {mean:.0%} of nominal, which a scanner's adjustment seldom leaves. It "
        "may stand in for an error that also moves T2. Check the flip angles of the train."
    ),
    "ambiguous b1": "Too much B1 fits this scan about as well as too little. With the other field, "
    "B1 differs by {b1_shift:.0%}, and T1 or T2 by {shift:.1%}. A measured map (--b1) avoids this.",
    "ambiguous pool": (
        "The data cannot tell whether there is a semisolid pool, and with the other "
        "choice T1 or T2 differs by {shift:.0%}. Give --tissue brain for a head, or --tissue plain "
        "for a phantom."
    ),
    "ambiguous": (
        "A fit with or without {cause} explains the data about as well, and its T1 or T2 "
        "differs by {shift:.0%}. Repeat the scan if you can."
    ),
    "pool_assumed": (
        "The published semisolid pool of brain was assumed, since this sequence does not "
        "determine it. The published range of its size and its constants moves T1 or T2 by "
        "{shift:.0%}. For a "
        "phantom give --tissue plain. To measure the pool, play mrstat sequence --protocol brain."
    ),
    "pool_constants_uncertain": (
        "This scan does not tell how the semisolid pool exchanges and absorbs. Within what is "
        "published, that moves T1 or T2 by {shift:.0%}, which the error bars include. To compare "
        "scans, fix the constants with fit.pool_exchange_rate, pool_r1 and pool_spectral_weight."
    ),
    "pool_poorly_determined": (
        "This sequence measures the semisolid pool only weakly, so the MPF map is noisy and adds "
        "to the noise of T1. Read both by region."
    ),
    "fat": (
        "This sequence gives fat a signal that no tissue of the model has. That was fitted "
        "apart, and {voxels} voxels of fat are left blank. Values beside them can be wrong: keep "
        "regions clear of them."
    ),
    "motion": (
        "There was motion of up to {shift_mm:.1f} mm and {rotation_deg:.1f} degrees, which was "
        "put into the model. The maps show the slice as it lay at the start. Motion out of its "
        "plane is not corrected, so repeat the scan if you can."
    ),
    "volume_motion": (
        "There was motion of up to {shift_mm:.1f} mm and {rotation_deg:.1f} degrees, which was "
        "put into the model. The maps show the volume as it lay at the start. Motion that is not "
        "rigid, and the change of B0 and B1 with it, are not corrected."
    ),
    "rotation_left": (
        "There was motion of up to {shift_mm:.1f} mm and {rotation_deg:.1f} degrees. The shifts "
        "were corrected. In so large a volume the rotations are not, and they blur the maps by "
        "about {blur_mm:.1f} mm. Repeat the scan if you can."
    ),
    "aliased_misfit": (
        "The model leaves {misfit:.1%} of the signal unexplained. With only "
        "{kspaces:.1f} k-spaces that spreads over the volume, and can move T1 or T2 by "
        "{shift:.0%} or more. Scan for longer, or with larger voxels."
    ),
    "slab_edge": (
        "These lie in the edge of the slab, where the flip angles fall off. Under this sampling "
        "they show only the density. For their maps, widen the slab or use pulses that select none."
    ),
    "two_echoes": (
        "Two echoes give B0, but no fat fraction and no T2*. B0 is off wherever there is fat, "
        "unless water and fat are in phase at both."
    ),
    "opposed_echoes": (
        "The two echoes are read in opposite directions, so the phase of eddy currents passes for "
        "B0. Read both in one direction, or add a third."
    ),
    "fat_not_separated": (
        "The spacing of the echoes cannot separate fat from water, so there is no fat fraction, "
        "and all maps are wrong wherever there is fat. Let fat turn by about a third or two "
        "thirds of a cycle from echo to echo."
    ),
    "fat_poorly_separated": (
        "The spacing of the echoes separates fat poorly: its noise is {amplification:.1f} times "
        "that of an image. Let fat turn by about a third or two thirds of a cycle between them."
    ),
    "fat_weighted": (
        "The scan does not determine both of water's relaxation times, and what is assumed can "
        "move the fat fraction by {error:.0%} of the whole. Use a train that determines them, or "
        "flip angles of a few degrees."
    ),
    "swapped": (
        "B0 jumps beside {share:.1%} of the voxels, as it does where water and fat are swapped. "
        "Look for edges in the B0 map, and use no values from beyond them."
    ),
    "displaced": (
        "B0 displaces the signal by up to {shift_voxels:.1f} voxels along the readout, so fine "
        "detail is unreliable there. Shim, or shorten the readout."
    ),
    "spikes": (
        "{spiked} of {readouts} readouts held a spike, and were left out, which adds a little "
        "noise. If this recurs, have the scanner checked for sparks."
    ),
    "no_brain": "No brain was found, so the mask and the tissue maps are empty.",
    "classes_overlap": (
        "Grey and white matter lie only {separation:.1f} standard deviations apart in T1 and T2, "
        "so their shares and volumes are rough. Check them in the report before you use them."
    ),
    "unclassified": (
        "{share:.0%} of the tissue in the brain mask is neither grey nor white matter, and is "
        "missing from their volumes. Look at the map OTHER for lesions, artefacts or scalp."
    ),
    "water_assumed": (
        "The brain holds too little still fluid to scale the water content, so white matter was "
        "taken as {white:.0%} water. Compare regions of WATER with each other, not between scans."
    ),
    "water_uncertain": (
        "The fluid that scales the water content has a T1 of {t1_ms:.0f} ms, which is unusual. "
        "The scale was corrected by {correction:.0%}, and may be off by as much, as after oxygen "
        "or a contrast agent. Compare regions of WATER with each other, not between scans."
    ),
    "unchecked": (
        "Fingerprinting takes B1 as nominal and does not check its maps against the data, so "
        "they have no error bars. For numbers, use the default pipeline."
    ),
    "cartesian_fingerprinting": (
        "Fingerprinting is strongly biased on Cartesian data, so take no "
        "numbers from these maps. Use the default pipeline."
    ),
}
_SENTENCES["pool_assumed data"] = "The data look like brain. " + _SENTENCES["pool_assumed"]


def headline(verdict: Verdict) -> str:
    return f"Verdict: {verdict}."


def sentence(finding: Finding) -> str:
    code, figures, part = finding.code, finding.figures, "Plane" if finding.are_planes else "Slice"
    text = finding.remark or (
        _SENTENCES.get(f"{code} {figures.get('cause')}") or _SENTENCES[code]
    ).format(**figures)
    return f"{_listed(finding.slices, part)}: {text}" if finding.slices else text


def _listed(slices: tuple[int, ...], part: str) -> str:
    """The first is the one whose figures are told."""
    if len(slices) == 1:
        return f"{part} {slices[0] + 1}"
    counted = enumerate(sorted({number + 1 for number in slices}))
    runs = ([n for _, n in run] for _, run in itertools.groupby(counted, lambda p: p[1] - p[0]))
    listed = ", ".join(f"{run[0]} to {run[-1]}" if run[1:] else f"{run[0]}" for run in runs)
    return f"{part}s {listed} (figures of {part.lower()} {slices[0] + 1})"
