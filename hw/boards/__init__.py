"""Analog Devices boards, driven through pyadi-iio."""
