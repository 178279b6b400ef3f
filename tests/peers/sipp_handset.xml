<?xml version="1.0" encoding="UTF-8"?>
<!-- A handset that publishes its settings, alerts ann, and asks who is in the group. -->
<scenario name="handset">
  <send retrans="500"><![CDATA[
    PUBLISH sip:bob@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:bob@example.org>;tag=[call_number]
    To: <sip:bob@example.org>
    Call-ID: [call_id]
    CSeq: 1 PUBLISH
    o: poc-settings
    Expires: 600
    Content-Type: application/poc-settings+xml
    Content-Length: [len]

    <poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings">
    <entity id="bob"><ipab-settings><incoming-personal-alert-barring active="true"/></ipab-settings>
    </entity></poc-settings>
  ]]></send>
  <recv response="200">
    <action><ereg regexp="[0-9a-f]+" search_in="hdr" header="SIP-ETag:" check_it="true" assign_to="tag"/></action>
  </recv>
  <send retrans="500"><![CDATA[
    PUBLISH sip:bob@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:bob@example.org>;tag=[call_number]
    To: <sip:bob@example.org>
    Call-ID: [call_id]
    CSeq: 2 PUBLISH
    Event: poc-settings
    SIP-If-Match: [$tag]
    Expires: 0
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <send retrans="500"><![CDATA[
    MESSAGE sip:ann@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:bob@example.org>;tag=[call_number]
    To: <sip:ann@example.org>
    Call-ID: [call_id]
    CSeq: 3 MESSAGE
    Accept-Contact: *;+g.poc.talkburst;require;explicit
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <send retrans="500"><![CDATA[
    SUBSCRIBE sip:ops@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:bob@example.org>;tag=[call_number]
    To: <sip:ops@example.org>
    Call-ID: [call_id]
    CSeq: 4 SUBSCRIBE
    Contact: <sip:bob@[local_ip]:[local_port]>
    Event: conference
    Accept: application/conference-info+xml
    Expires: 0
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <recv request="NOTIFY">
    <action>
      <ereg regexp="user entity=.sip:ann@" search_in="body" check_it="true" assign_to="seen"/>
      <ereg regexp="terminated" search_in="hdr" header="Subscription-State:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
</scenario>
