<?xml version="1.0" encoding="UTF-8"?>
<!-- A PoC client that authenticates, joins a group, and leaves. -->
<scenario name="caller">
  <send retrans="500"><![CDATA[
    INVITE sip:ops@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-first-[call_number]
    From: <sip:ann@example.org>;tag=[call_number]
    To: <sip:ops@example.org>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <sip:ann@[local_ip]:[local_port]>;+g.poc.talkburst
    Content-Length: 0
  ]]></send>
  <recv response="401" auth="true"/>
  <send><![CDATA[
    ACK sip:ops@[remote_ip]:[remote_port] SIP/2.0
    [last_Via:]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
    INVITE sip:ops@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:ann@example.org>;tag=[call_number]
    To: <sip:ops@example.org>
    Call-ID: [call_id]
    CSeq: 2 INVITE
    Contact: <sip:ann@[local_ip]:[local_port]>;+g.poc.talkburst
    Accept-Contact: +g.poc.talkburst;require;explicit
    Supported: timer
    Session-Expires: 1800
    [authentication username=ann password=ann-secret]
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [media] RTP/AVP 8
    m=application [media] udp TBCP
    a=fmtp:TBCP queuing=1; tb_priority=2; timestamp=1
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true">
    <action>
      <ereg regexp="m=application [1-9][0-9]* udp TBCP" search_in="body" check_it="true" assign_to="floor"/>
      <ereg regexp="1800;refresher=uac" search_in="hdr" header="Session-Expires:" check_it="true" assign_to="timer"/>
    </action>
  </recv>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:ann@example.org>;tag=[call_number]
    To: <sip:ops@example.org>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 2 ACK
    Content-Length: 0
  ]]></send>
  <pause milliseconds="1500"/>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:ann@example.org>;tag=[call_number]
    To: <sip:ops@example.org>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 3 BYE
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <Reference variables="floor,timer"/>
</scenario>
