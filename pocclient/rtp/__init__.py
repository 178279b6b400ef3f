"""RTP, RTCP, playout, SDP and SRTP. Pure: no socket, clock or thread."""
