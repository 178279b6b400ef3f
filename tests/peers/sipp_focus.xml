<?xml version="1.0" encoding="UTF-8"?>
<!-- A PoC server that challenges as a proxy would, answers, and is hung up on. -->
<scenario name="focus">
  <recv request="INVITE">
    <action>
      <ereg regexp="talkburst;require;explicit" search_in="hdr" header="Accept-Contact:" check_it="true" assign_to="tag"/>
      <ereg regexp="udp TBCP" search_in="body" check_it="true" assign_to="floor"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
    SIP/2.0 407 Proxy Authentication Required
    [last_Via:]
    [last_From:]
    [last_To:];tag=challenge
    [last_Call-ID:]
    [last_CSeq:]
    Proxy-Authenticate: Digest realm="example.org", nonce="abc", qop="auth,auth-int", opaque="x"
    Content-Length: 0
  ]]></send>
  <recv request="ACK"/>
  <recv request="INVITE">
    <action>
      <ereg regexp="username=.ann.*qop=auth, nc=00000001" search_in="hdr" header="Proxy-Authorization:" check_it="true" assign_to="proof"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=answer
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:ops@[front]>;isfocus
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [media] RTP/AVP 0
    a=rtcp:[media]
    m=application [media] udp TBCP
  ]]></send>
  <recv request="ACK"/>
  <recv request="BYE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <timewait milliseconds="1200"/>
  <Reference variables="tag,floor,proof"/>
</scenario>
