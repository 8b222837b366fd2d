"""The paper's methods on arrival times. docs/method.md describes them.

Each receiver is a sensor (`receiver_loop`), and a source's state is its position and its emission time. That time
is held as u, the moment at which the sound reaches the receiver that started the source. A birth is then exact, with
u drawn about its pulse and the position from the prior, and a later arrival is u plus a range difference.

Times are in metres from the pulse that started the source, and positions in map metres about the region's centre.
"""
