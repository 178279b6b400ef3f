<?xml version="1.0" encoding="UTF-8"?>
<!-- A strict router that has forked a call: two answers, of which the second must be hung up. -->
<scenario name="forks">
  <recv request="INVITE"><action>
    <ereg regexp=".*" search_in="hdr" header="Via:" assign_to="via"/>
    <ereg regexp=".*" search_in="hdr" header="To:" assign_to="to"/>
  </action></recv>
  <send><![CDATA[
SIP/2.0 200 OK
Via:[$via]
[last_From:]
To:[$to];tag=one
[last_Call-ID:]
CSeq: 1 INVITE
Record-Route: <sip:strict@[local_ip]:[local_port]>
Contact: <sip:one@[local_ip]:[local_port]>
Content-Type: application/sdp
Content-Length: [len]

v=0
o=- 1 1 IN IP4 [local_ip]
s=-
c=IN IP4 [local_ip]
t=0 0
m=audio [media] RTP/AVP 0
m=application [media] udp TBCP
  ]]></send>
  <recv request="ACK"><action>
    <ereg regexp="^ACK sip:strict@.*Route: .sip:one@" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send><![CDATA[
SIP/2.0 200 OK
Via:[$via]
[last_From:]
To:[$to];tag=two
[last_Call-ID:]
CSeq: 1 INVITE
Record-Route: <sip:strict@[local_ip]:[local_port]>
Contact: <sip:two@[local_ip]:[local_port]>
Content-Type: application/sdp
Content-Length: [len]

v=0
o=- 1 1 IN IP4 [local_ip]
s=-
c=IN IP4 [local_ip]
t=0 0
m=audio [media] RTP/AVP 0
m=application [media] udp TBCP
  ]]></send>
  <recv request="ACK"><action>
    <ereg regexp="^ACK sip:strict@.*Route: .sip:two@" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <recv request="BYE"><action>
    <ereg regexp="tag=two" search_in="hdr" header="To:" check_it="true" assign_to="seen"/>
  </action></recv>
  <send><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:]
[last_Call-ID:]
[last_CSeq:]
Content-Length: 0
  ]]></send>
  <Reference variables="seen"/>
</scenario>
