"""The numbers that set the pipeline's policy, stage by stage. A correction's thresholds head its own file."""

# Load
MOST_COLOURS = 4  # a last axis no longer than this is colour: RGBA
MOST_CHANNELS = 7  # that ImageJ can show together; more that have no names may be planes
SAME_SIZE = 1.005  # files round their sizes, so sides that differ by less are equal
COARSEST_PSF = 32  # times the image's pixel; a PSF said to be sampled so coarsely has a wrong size in its file
BINNED_HELD = 2**25  # values; a larger scan is binned as it is read
READ_AHEAD = 16  # a scan's slab takes this share of the room: a file gives many slices for the price of one

# Validate
FEW_PIXELS_KEPT = 0.1  # a mask that keeps a smaller share of an image is more likely the wrong way round
FEW_READINGS_KEPT = 0.05  # likewise of a scan, which may well have one view in ten

# Calibrate
NOISE_SAMPLE = 2**17  # values on which an image's noise is measured
FEWEST_VALUES = 200  # that can say anything about the instrument
FAR_TOO_WIDE = 0.65  # the scale of a PSF that no error of focus or wavelength explains
PSF_PROBE = {
    1: 2048,
    2: 96**2,
    3: 32**3,
}  # values on which PSFs are compared, by axes: few, since there are many trials
PSF_EFFORT = 20  # steps on the whole image's unknowns that a right PSF's check may cost; the solve costs about 100
LEAST_PSF_EFFORT = 2**22  # steps times unknowns, which take no time worth saving
CORRECTIONS_REPORTED = 128  # slices whose corrections are kept at least, when the result itself is not

# Select
IMAGE_SAMPLE = 400_000  # unknowns on which settings are chosen; more hardly changes the choice
SAMPLE_CANDIDATES = 64  # tiles among which that sample is picked, so that a huge image need not be read for it
SCAN_SAMPLE = 2**16  # pixels on which settings are chosen, if one slice has fewer
CONE_SAMPLE_ROWS = 8  # enough for a prior to work along the axis

# Partition
ARRAYS_IN_A_SOLVE = 50  # of the unknown's size, at the peak, with the learned prior and a PSF that needs the FFT
ARRAYS_IN_FBP = 16  # likewise in a filtered backprojection
FBP_SLICES = 8  # at a time: more fall out of the cache
ADAPTIVE_ARRAYS = 75  # with the adaptive prior; blocks are cut for that, but refused only for the first
BATCH_BYTES = 2**31  # larger batches are no faster
BATCH_SHARE = 0.75  # of the spare room: a batch saves only a little time, which is not worth a close call
SLIGHT = 8  # a result is held in memory, beside its file, if it takes no more than this share of the room
HALO_LIGHT = (0.995, 0.9)  # of the PSF, within a halo; with the second, a widefield's tiles differ twice as much
TILE_STRIDE = 4  # tiles start at its multiples, so that the adaptive prior's coarse grids lie as in the whole
MOST_HALO = 1 / 3  # of a tile's side, on each side; past that, cutting saves no memory
MOST_HALO_FOR_RANKS = 1 / 8  # past that, another rank saves little time
WASTEFUL = 1.5  # times the untiled work, from which a note asks for more memory

# Solve
ROUND_STEPS = 12  # iterations in each of the adaptive prior's rounds; it was trained with 8 to 18
SCAN_STEPS = 7, 5, 4  # likewise in transmission and for line integrals; the first round has the longest way
STILL_FALLING = 0.1  # of the loss in an iteration, for each reading and in the noise's units: the last round goes on
SCAN_STRENGTH = 0.75  # of the weights as trained: no worse on average, and up to 0.6 dB better at a high dose
QUICK_STEPS = 8  # in the one round of a quick look
# Tiles agree only near the minimum. So an image that could be cut is solved on, after it has settled, until it moves by
TILE_MOVE = 6e-4  # this share of itself from one look to the next, which leaves it within 0.3% of its tiles;
TILE_PATIENCE = 4  # but for no more than this many times the iterations, since the image itself gains nothing
CONE_TOLERANCE = 1e-3  # what changes after that is mostly the voxels that few rays cross, outside the result
TRIM_HEAP_FROM = 2**21  # unknowns, from which the holes that setting up left in the heap are worth the time to close

# Assemble
FADE = 4  # neighbouring tiles are mixed over the inner quarter of their halos, where both are good
MOST_INTERRUPTED = 2**26  # values in a result that is still written after Ctrl-C, which must answer soon

# Check
POOR_MISFIT = 1.5  # the noise itself is known only to about a fifth
POOR_STRUCTURE = 2.0  # times what noise leaves in a block's sum; chance alone stays well under it
GROSS = 2  # times the poor misfit; a real instrument comes near that for many small reasons, with no one to blame
SLIGHT_ERROR = 0.01  # of the contrast: noise-free data leave a residual far above their noise, and no harm done
USUAL_BIAS = 0.08  # standard deviations by which a right model is off all over: positivity lifts an empty sky
