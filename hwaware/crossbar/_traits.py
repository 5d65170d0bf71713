"""What follows from a design's fields, and decides how its arrays are read."""

from hwaware._parameters import is_zero
from hwaware.crossbar._hardware import Hardware
from hwaware.devices import Device

READ_NOISES = "read_noise", "short_term_noise", "output_noise"


def has_faults(hardware: Hardware) -> bool:
    """Whether its chips can have stuck cells."""
    return not is_zero(hardware.stuck_lrs, hardware.stuck_hrs)


def has_noisy_reads(hardware: Hardware) -> bool:
    """Whether each read draws noise. A zero that is an array is traced, and so needs a key too."""
    noises = (getattr(hardware, name) for name in READ_NOISES)
    return not all(type(noise) is float and noise == 0 for noise in noises)


def is_nonlinear(hardware: Hardware) -> bool:
    """Whether its cells conduct by another law than Ohm's."""
    return hardware.nonlinear and type(hardware.device).current is not Device.current


def has_offsets(hardware: Hardware) -> bool:
    """Whether a read of silent rows senses any current."""
    biased = hardware.passive in ("half", "third")
    return biased or not is_zero(hardware.offset_current, hardware.offset_mismatch)


def has_neuron_mismatch(hardware: Hardware) -> bool:
    """Whether its neurons differ from their design."""
    return not is_zero(hardware.threshold_mismatch, hardware.decay_mismatch)


def needs_input_range(hardware: Hardware) -> bool:
    """Whether the outputs depend on which input gives the full read voltage."""
    fixed_adc = hardware.adc_bits is not None and hardware.adc_range is not None
    fixed_currents = fixed_adc or has_offsets(hardware) or not is_zero(hardware.output_noise)
    limited = hardware.dac_bits is not None or hardware.accumulator_range is not None
    return limited or fixed_currents or is_nonlinear(hardware)


def has_accumulator(hardware: Hardware, reads: int) -> bool:
    """Whether a capacitor adds up an output's reads, in a layer of so many reads down."""
    return reads > 1 and not (hardware.rectify_reads or hardware.adc_bits)


def has_lossy_accumulator(hardware: Hardware) -> bool:
    """Whether such a capacitor leaks or saturates."""
    return hardware.accumulator_range is not None or not is_zero(hardware.accumulator_leak)


def follows_reads(hardware: Hardware) -> bool:
    """Whether gradients must take the way of each read, so that the folded matrix's will not do."""
    return hardware.rectify_reads or has_lossy_accumulator(hardware)


def follows_cells(hardware: Hardware) -> bool:
    """Whether gradients always take the way of the currents, even in `fast` training.

    A range that is learned must feel both the noise that it magnifies and the clipping it spares.
    """
    ranges = hardware.column_scales or hardware.subtract_pairs or hardware.adc_range is not None
    return ranges or is_nonlinear(hardware)
