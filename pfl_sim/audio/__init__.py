"""From audio to an ordinary table of arrival times, with a frame for each sound. docs/audio.md has the method.

clips, recording   the files, and which stretch of which receiver each one is
blocks             some seconds of every channel, at one rate and whitened
correlation        sounds whose waveforms match between receivers
onsets             sounds that only begin sharply
weighing           how far a sound's peaks agree with one position, beyond chance
scanning           all of these for one block
sounds             the blocks' findings joined, and thinned to a false discovery rate
"""
