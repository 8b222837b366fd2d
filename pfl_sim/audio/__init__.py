"""From audio to an ordinary table of arrival times, with a frame for each sound. docs/audio.md has the method.

clips, assigning, recording   the files, whose they are, and reading them on one clock
detections                    the user's table of where to listen
scanning                      one stretch at a time, through all of the following:
  health, blocks              bad channels; the rest at one rate, and whitened
  correlation                 sounds whose waveforms match, by way of `pairs`, `matching` and `measuring`
  onsets                      sounds that only begin sharply
  weighing                    how far a sound's peaks agree with one position, beyond chance
sounds, joining               every stretch's candidates, thinned to a false discovery rate and joined
"""
