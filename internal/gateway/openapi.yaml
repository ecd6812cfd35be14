openapi: 3.0.3
info:
  title: Pawl gateway
  version: "1"
  description: |
    An HTTP front on a Pawl cluster. Every index and entry is proved under a checkpoint that f+1 members
    signed, and every key-value result is one that f+1 members gave. Bytes in JSON are standard base64
    with padding. Unknown parameters and fields are refused.
servers:
  - url: /
security:
  - {}
  - token: []
paths:
  /v1/messages:
    post:
      operationId: submit
      summary: Order one message
      parameters:
        - $ref: "#/components/parameters/IdempotencyKey"
      requestBody:
        $ref: "#/components/requestBodies/Bytes"
      responses:
        "200":
          description: The message is in the log.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [index]
                properties:
                  index: { $ref: "#/components/schemas/Index" }
        "410": { $ref: "#/components/responses/Gone" }
        "413": { $ref: "#/components/responses/TooLarge" }
        "422": { $ref: "#/components/responses/KeyReused" }
        "504": { $ref: "#/components/responses/OutcomeUnknown" }
        default: { $ref: "#/components/responses/Failure" }
  /v1/messages/bulk:
    post:
      operationId: submitBulk
      summary: Order several messages, in the order given
      description: Others' entries may come between them. After a failure the log holds a prefix of them.
      parameters:
        - $ref: "#/components/parameters/IdempotencyKey"
      requestBody:
        required: true
        description: Up to 4 MiB.
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [messages]
              properties:
                messages:
                  type: array
                  minItems: 1
                  maxItems: 8192
                  items: { $ref: "#/components/schemas/Bytes" }
      responses:
        "200":
          description: Every message is in the log.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [indexes]
                properties:
                  indexes:
                    type: array
                    items: { $ref: "#/components/schemas/Index" }
        "410": { $ref: "#/components/responses/Gone" }
        "413": { $ref: "#/components/responses/TooLarge" }
        "422": { $ref: "#/components/responses/KeyReused" }
        "504": { $ref: "#/components/responses/OutcomeUnknown" }
        default: { $ref: "#/components/responses/Failure" }
  /v1/entries:
    get:
      operationId: read
      summary: Read a page of the log
      description: A page also ends with the entry that brings its data to 1 MiB.
      parameters:
        - $ref: "#/components/parameters/From"
        - name: limit
          in: query
          schema: { type: integer, minimum: 1, maximum: 10000, default: 100 }
      responses:
        "200":
          description: Entries in order and without a gap. There are none past the end of the log.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [entries, next, more]
                properties:
                  entries:
                    type: array
                    items: { $ref: "#/components/schemas/Entry" }
                  next: { $ref: "#/components/schemas/Index" }
                  more: { type: boolean, description: Whether the log already holds the entry at next. }
        "410": { $ref: "#/components/responses/Gone" }
        default: { $ref: "#/components/responses/Failure" }
  /v1/events:
    get:
      operationId: follow
      summary: Follow the log by server-sent events
      parameters:
        - $ref: "#/components/parameters/From"
        - name: Last-Event-ID
          in: header
          description: Resume after this index. It overrides from.
          schema: { $ref: "#/components/schemas/Index" }
      responses:
        "200":
          description: |
            Each event has an entry's index as its id, and the Entry as its data. A comment comes every 15 s.
            An event named failure has a Failure as its data, and ends the stream.
          content:
            text/event-stream:
              schema: { type: string }
        "410": { $ref: "#/components/responses/Gone" }
        default: { $ref: "#/components/responses/Failure" }
  /v1/receipts/{index}:
    get:
      operationId: receipt
      summary: Fetch an entry with its proof of inclusion
      parameters:
        - name: index
          in: path
          required: true
          schema: { $ref: "#/components/schemas/Index" }
      responses:
        "200":
          description: The receipt, as `pawl verify` takes it.
          content:
            text/plain:
              schema: { type: string }
        "404": { $ref: "#/components/responses/NotFound" }
        "410": { $ref: "#/components/responses/Gone" }
        default: { $ref: "#/components/responses/Failure" }
  /v1/checkpoint:
    get:
      operationId: checkpoint
      summary: Fetch the newest checkpoint
      responses:
        "200":
          description: The log's size and Merkle root, signed by f+1 members.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [size, root, signers, text]
                properties:
                  size: { $ref: "#/components/schemas/Index" }
                  root: { $ref: "#/components/schemas/Bytes" }
                  signers: { $ref: "#/components/schemas/Members" }
                  text: { type: string, description: "The checkpoint, as `pawl verify --checkpoint` takes it." }
        "404": { $ref: "#/components/responses/NotFound" }
        default: { $ref: "#/components/responses/Failure" }
  /v1/status:
    get:
      operationId: status
      summary: Ask the members how they are
      responses:
        "200":
          description: The members' own word, whether or not they can order. Nothing in it is proved.
          content:
            application/json:
              schema:
                type: object
                required: [can_order, spare, convicted, client, needed, roster_version, members]
                properties:
                  can_order: { type: boolean }
                  spare: { type: integer, description: How many more members may fail. Negative if too few work. }
                  convicted: { $ref: "#/components/schemas/Members" }
                  client: { type: string, description: The key that the gateway signs with. }
                  needed: { type: integer, description: f+1. }
                  roster_version: { type: integer, format: int64 }
                  members:
                    type: array
                    items: { $ref: "#/components/schemas/MemberStatus" }
        default: { $ref: "#/components/responses/Failure" }
  /v1/kv:
    get:
      operationId: get
      summary: Get a key's value
      description: It is linearizable, so it enters the log and needs the right to write.
      parameters:
        - $ref: "#/components/parameters/Key"
        - $ref: "#/components/parameters/IdempotencyKey"
      responses:
        "200":
          description: The value, byte for byte.
          content:
            application/octet-stream:
              schema: { type: string, format: binary }
        "404": { $ref: "#/components/responses/NotFound" }
        "410": { $ref: "#/components/responses/Gone" }
        "422": { $ref: "#/components/responses/KeyReused" }
        "504": { $ref: "#/components/responses/OutcomeUnknown" }
        default: { $ref: "#/components/responses/Failure" }
    put:
      operationId: put
      summary: Set a key
      parameters:
        - $ref: "#/components/parameters/Key"
        - $ref: "#/components/parameters/IdempotencyKey"
      requestBody:
        $ref: "#/components/requestBodies/Bytes"
      responses:
        "204": { description: The key is set. }
        "410": { $ref: "#/components/responses/Gone" }
        "413": { $ref: "#/components/responses/TooLarge" }
        "422": { $ref: "#/components/responses/KeyReused" }
        "504": { $ref: "#/components/responses/OutcomeUnknown" }
        "507": { $ref: "#/components/responses/StoreFull" }
        default: { $ref: "#/components/responses/Failure" }
    delete:
      operationId: delete
      summary: Remove a key
      parameters:
        - $ref: "#/components/parameters/Key"
        - $ref: "#/components/parameters/IdempotencyKey"
      responses:
        "204": { description: The key is removed. }
        "404": { $ref: "#/components/responses/NotFound" }
        "410": { $ref: "#/components/responses/Gone" }
        "422": { $ref: "#/components/responses/KeyReused" }
        "504": { $ref: "#/components/responses/OutcomeUnknown" }
        default: { $ref: "#/components/responses/Failure" }
    post:
      operationId: command
      summary: Compare and swap, or any other key-value call, as JSON
      parameters:
        - $ref: "#/components/parameters/IdempotencyKey"
      requestBody:
        required: true
        description: put needs value, and cas needs old and value. The key and its values must together fit in 1 MiB.
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [operation, key]
              properties:
                operation: { type: string, enum: [get, put, delete, cas] }
                key: { $ref: "#/components/schemas/Bytes" }
                old: { $ref: "#/components/schemas/Bytes" }
                value: { $ref: "#/components/schemas/Bytes" }
      responses:
        "200":
          description: It is done. Only get has a value.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                properties:
                  value: { $ref: "#/components/schemas/Bytes" }
        "404": { $ref: "#/components/responses/NotFound" }
        "409": { $ref: "#/components/responses/Mismatch" }
        "410": { $ref: "#/components/responses/Gone" }
        "413": { $ref: "#/components/responses/TooLarge" }
        "422": { $ref: "#/components/responses/KeyReused" }
        "504": { $ref: "#/components/responses/OutcomeUnknown" }
        "507": { $ref: "#/components/responses/StoreFull" }
        default: { $ref: "#/components/responses/Failure" }
  /v1/openapi.yaml:
    get:
      operationId: describe
      summary: Fetch this description
      responses:
        "200":
          description: This file.
          content:
            application/yaml: {}
        default: { $ref: "#/components/responses/Failure" }
components:
  securitySchemes:
    token:
      type: http
      scheme: bearer
      description: Needed if the gateway was started with a token.
  parameters:
    IdempotencyKey:
      name: Idempotency-Key
      in: header
      description: A retry with the same key is ordered once and gets the same answer, by default for 24 hours.
      schema: { type: string, minLength: 1, maxLength: 255, pattern: "^[ -~]+$" }
    From:
      name: from
      in: query
      description: The first index wanted. The default is 0.
      schema: { $ref: "#/components/schemas/Index" }
    Key:
      name: key
      in: query
      required: true
      allowEmptyValue: true
      description: Any bytes, percent-encoded. A plus sign stands for a space.
      schema: { type: string }
  requestBodies:
    Bytes:
      description: Up to 1 MiB of any bytes, or none. The Content-Type is ignored.
      content:
        application/octet-stream:
          schema: { type: string, format: binary }
  responses:
    NotFound:
      description: no_such_entry or no_such_key.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Failure" }
    Mismatch:
      description: mismatch. The key does not hold the old value.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Failure" }
    Gone:
      description: pruned, with first_index; or outcome_lost or result_lost, for a retry that came too late.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Failure" }
    TooLarge:
      description: too_large. Nothing was ordered.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Failure" }
    KeyReused:
      description: idempotency_key_reused. The key came with another request before, and this one was not ordered.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Failure" }
    OutcomeUnknown:
      description: outcome_unknown. The request may be in the log, or may yet enter it. Retry with the same Idempotency-Key.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Failure" }
    StoreFull:
      description: store_full. The key-value store is unchanged.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Failure" }
    Failure:
      description: A failure that any route may have, with status 400, 401, 403, 408, 500, 502 or 503.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Failure" }
  schemas:
    Index: { type: integer, format: int64, minimum: 0, maximum: 9007199254740991 }
    Bytes: { type: string, format: byte }
    Members:
      type: array
      items: { type: integer, minimum: 1 }
    Entry:
      type: object
      additionalProperties: false
      required: [index, kind, client, data]
      properties:
        index: { $ref: "#/components/schemas/Index" }
        kind: { type: string, enum: [message, command, change] }
        client: { type: string, description: The key that signed it. }
        data: { $ref: "#/components/schemas/Bytes" }
    MemberStatus:
      type: object
      required: [member, reachable, size, cosigned_size, first_index, linked, suspected, convicted, attested]
      properties:
        member: { type: integer, minimum: 1 }
        reachable: { type: boolean }
        error: { type: string, description: Why it gave no account. }
        state: { type: string, example: ordering }
        reason: { type: string }
        size: { type: integer, format: int64 }
        cosigned_size: { type: integer, format: int64 }
        first_index: { type: integer, format: int64 }
        instance: { type: integer, format: int64 }
        linked: { $ref: "#/components/schemas/Members" }
        suspected: { $ref: "#/components/schemas/Members" }
        convicted: { $ref: "#/components/schemas/Members" }
        wormhole: { type: string }
        attested: { type: boolean }
        version: { type: string }
        epoch: { type: integer, format: int64 }
        stream: { type: integer }
        gap: { type: object, description: Present if its stream cannot go on. }
        halted: { type: boolean, description: It has agreed to a restart and decides nothing. }
        features: { type: array, items: { type: string }, description: What its program supports. }
        features_on: { type: array, items: { type: string } }
    Failure:
      type: object
      additionalProperties: false
      required: [error]
      properties:
        error:
          type: object
          additionalProperties: false
          required: [code, message]
          properties:
            code:
              type: string
              enum: [bad_request, bad_token, cross_site, foreign_host, not_allowed, no_such_route, no_such_entry,
                no_such_key, wrong_method, stalled, mismatch, pruned, outcome_lost, result_lost, too_large,
                idempotency_key_reused, state_failed, cluster_refused, busy, unavailable, state_full,
                outcome_unknown, store_full]
            message: { type: string, description: "The cause, and then the fix. Its wording may change." }
            first_index: { $ref: "#/components/schemas/Index" }
            indexes:
              type: array
              description: The indexes of the messages that a bulk submit ordered before it failed.
              items: { $ref: "#/components/schemas/Index" }
